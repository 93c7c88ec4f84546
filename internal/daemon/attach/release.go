package attach

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"sync"
	"time"
)

// Requests that a planned stop catches in flight are sent again after this long.
const handoverTimeoutSeconds = 5

// Release detaches the device, unless it is still mounted or open after patience. Then it is left
// waiting for the next server, and paused is true. Either way the connections are
// cut. The server must still be answering when Release is called.
func (d *Device) Release(ctx context.Context, patience time.Duration) (paused bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer func() {
		var ending sync.WaitGroup
		for _, l := range d.links {
			ending.Go(l.end)
		}
		if ending.Wait(); !paused {
			d.forget()
		}
	}()
	wasReleased := d.released
	d.released = true
	if wasReleased || !d.isOurs() {
		return false, nil
	}
	writeBack(ctx, thisHost.folder(d.index))
	// Only the kernel knows who has the device open. So it is told to disconnect at
	// the last close, and we open and close it.
	request := d.request()
	request.Uint64(attributeClientFlags, clientDisconnectOnClose)
	request.Uint64(attributeTimeout, handoverTimeoutSeconds)
	if err := d.driver.reconfigure(request); err != nil {
		return d.isOurs(), fmt.Errorf("cannot detach %s: %w", d.Path(), err)
	}
	if err := touch(ctx, d.Path()); err != nil {
		return d.isOurs(), fmt.Errorf("cannot detach %s: %w", d.Path(), err)
	}
	// The wait also lets requests that began under the long timeout finish.
	for range max(attempts/2, patience/attemptPause) {
		if !d.isOurs() {
			return false, nil
		}
		time.Sleep(attemptPause)
	}
	return d.isOurs(), nil
}

// Abandon fails a paused device's I/O, and keeps any server from resuming it. That is
// for when answered writes were lost: the next server could not know, and would let
// the file system's flush succeed.
func (d *Device) Abandon() error {
	if !d.isOurs() {
		return nil
	}
	if err := d.driver.disconnect(d.index); err != nil {
		return fmt.Errorf("cannot disconnect %s: %w", d.Path(), err)
	}
	// Older kernels let a disconnected device be resumed while it is open, but
	// checkResume goes by its size. Newer ones refuse both this and the resuming.
	_ = d.setSize(0)
	return nil
}

// FindOwned returns the attached device that was last served with this Config.Owner, or
// no path. It also tells whether that server still runs, if it is another process.
func FindOwned(owner string) (path string, serverRuns bool) {
	program := func(process string) string { return sysfsText("/proc/"+process, "comm") }
	for _, index := range thisHost.connected() {
		if r, err := thisHost.readRecord(index); err == nil && r.Owner == owner {
			return devicePath(index), r.ServerPID != os.Getpid() && program(strconv.Itoa(r.ServerPID)) == program("self")
		}
	}
	return "", false
}

// FindByArray returns the device that is attached to the array with this Config.ID, or no path.
func FindByArray(id string) (path string) {
	for _, index := range thisHost.connected() {
		if thisHost.backend(index) == id {
			return devicePath(index)
		}
	}
	return ""
}

// Disconnect fails the I/O of a device that has no server, so that it can be unmounted.
func Disconnect(path string) error {
	index, err := parseName(path)
	if err != nil {
		return err
	}
	driver, err := findDriver()
	if err != nil {
		return err
	}
	d := Device{driver: driver, index: index, config: Config{ID: thisHost.backend(index)}}
	return d.Abandon()
}

// touch opens and closes a device, which can wait for its I/O.
func touch(ctx context.Context, path string) error {
	result := make(chan error, 1)
	go func() {
		file, err := os.Open(path)
		if err == nil {
			err = file.Close()
		}
		result <- err
	}()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}
