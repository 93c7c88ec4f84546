package attach

import (
	"context"
	"fmt"
	"os"
	"time"
)

// Requests that a planned stop catches in flight are sent again after this long,
// instead of after requestTimeoutSeconds.
const handoverTimeoutSeconds = 5

// Release detaches the device, unless it is mounted or open. Then it is left
// waiting for the next server, and paused is true. Either way the connections are
// cut. The server must still be answering when Release is called.
func (d *Device) Release(ctx context.Context) (paused bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer func() {
		for _, l := range d.links {
			l.cut()
		}
	}()
	wasReleased := d.released
	d.released = true
	if wasReleased || !d.isOurs() {
		return false, nil
	}
	// Only the kernel knows who has the device open. So it is told to disconnect at
	// the last close, and we open and close it.
	request := d.request()
	request.Uint64(attributeClientFlags, clientDisconnectOnClose)
	request.Uint64(attributeTimeout, handoverTimeoutSeconds)
	if err := d.driver.reconfigure(request); err != nil {
		return false, fmt.Errorf("cannot detach %s: %w", d.Path(), err)
	}
	if err := touch(ctx, d.Path()); err != nil {
		return d.isOurs(), fmt.Errorf("cannot detach %s: %w", d.Path(), err)
	}
	// The wait also lets requests that began under the long timeout finish.
	for range attempts / 2 {
		if !d.isOurs() {
			return false, nil
		}
		time.Sleep(attemptPause)
	}
	return d.isOurs(), nil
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
