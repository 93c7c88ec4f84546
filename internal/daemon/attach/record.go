package attach

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
)

// record is what a server leaves for the next one. Like the device, it lasts until the
// host restarts.
type record struct {
	// ArrayID and KernelPID are as in sysfs. They tell this attachment from a later one
	// by a program that keeps no record.
	ArrayID     string   `json:"array_uuid"`
	KernelPID   string   `json:"kernel_pid"`
	Connections int      `json:"connections"`
	Owner       string   `json:"owner"`
	ServerPID   int      `json:"server_pid"`
	Run         string   `json:"run"`
	DiskIDs     []string `json:"disks"`
}

func (h host) recordPath(index int) string {
	return filepath.Join(h.records, "nbd"+strconv.Itoa(index)+".json")
}

// readRecord returns fs.ErrNotExist unless there is a record of the present attachment.
func (h host) readRecord(index int) (r record, err error) {
	text, err := os.ReadFile(h.recordPath(index))
	if err == nil {
		err = json.Unmarshal(text, &r)
	}
	if err == nil && (r.ArrayID != h.backend(index) || r.KernelPID != h.attribute(index, "pid")) {
		return record{}, fs.ErrNotExist
	}
	return r, err
}

func (h host) writeRecord(index int, r record) error {
	text, err := json.Marshal(r)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(h.records, 0o700); err != nil {
		return err
	}
	path := h.recordPath(index)
	if err := os.WriteFile(path+".new", text, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// checkSameData refuses to put other data under a file system that is still mounted. One
// recorded disk is enough, since the volume itself checks that its members belong together.
func (h host) checkSameData(index int, c Config) error {
	path, recordPath := devicePath(index), h.recordPath(index)
	r, err := h.readRecord(index)
	switch {
	case errors.Is(err, fs.ErrNotExist): // the first release kept no record
		return nil
	case err != nil:
		return fmt.Errorf("cannot tell which disks %s was served from (%w); if it was these, remove %s", path, err, recordPath)
	case !slices.ContainsFunc(c.Disks, func(name string) bool { return slices.Contains(r.DiskIDs, diskID(name)) }):
		return fmt.Errorf("%s was served from other disks, so these are a copy of its array; make the copy an array of its own "+
			"with `ssrd new-uuid`. If these are the originals at a new address, remove %s", path, recordPath)
	case r.Run != "" && c.Continues != nil && !c.Continues(r.Run):
		return fmt.Errorf("%s still waits for this array, but the data is no longer as it was left: the array was written or "+
			"restored meanwhile; run `nbd-client -d %s` and unmount it first", path, path)
	}
	return nil
}

// CarryOver names c.Run in the record of the device that Attach would resume, if there is one.
// It is for a run that counts as a write before it can attach, and that leaves the data as it
// is unless Attach succeeds. If that run dies early, the next can still resume the device.
func CarryOver(c Config) error { return thisHost.carryOver(c) }

func (h host) carryOver(c Config) error {
	index, resume, refusal := h.choose(anyIndex, c)
	if !resume || refusal != nil || c.Run == "" {
		return nil //nolint:nilerr // Attach reports the refusal
	}
	r, err := h.readRecord(index)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	r.Run = c.Run
	return h.writeRecord(index, r)
}

func (d *Device) startRecord() {
	d.record = record{
		ArrayID: d.config.ID, KernelPID: thisHost.attribute(d.index, "pid"), Connections: d.connections,
		Owner: d.config.Owner, ServerPID: os.Getpid(), Run: d.config.Run,
	}
	d.SetDisks(d.config.Disks)
}

// SetDisks notes which members are in service. It is cheap when they have not changed.
func (d *Device) SetDisks(names []string) {
	d.recording.Lock()
	defer d.recording.Unlock()
	ids := map[string]string{}
	for _, name := range names {
		if id, known := d.diskIDs[name]; known {
			ids[name] = id
		} else if id = diskID(name); id != "" {
			ids[name] = id
		}
	}
	if d.forgotten || len(ids) == 0 || maps.Equal(ids, d.diskIDs) {
		return
	}
	d.diskIDs, d.record.DiskIDs = ids, slices.Sorted(maps.Values(ids))
	if err := thisHost.writeRecord(d.index, d.record); err != nil {
		// An outdated record would turn the right disks away.
		_ = os.Remove(thisHost.recordPath(d.index))
		d.config.Logger.Warn("cannot record the device's disks, so a copy of the array could resume it", "device", d.Path(), "error", err)
	}
}

// forget removes the record of a device that is detached, unless another has its place.
func (d *Device) forget() {
	d.recording.Lock()
	defer d.recording.Unlock()
	d.forgotten = true
	if !thisHost.isConnected(d.index) {
		_ = os.Remove(thisHost.recordPath(d.index)) // one left behind is ignored
	}
}
