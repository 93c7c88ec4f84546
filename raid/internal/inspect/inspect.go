// Package inspect opens disks that are not, or not yet, in service, and finds out what
// is on them.
package inspect

import (
	"errors"
	"fmt"
	"sync"
	"time"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/superblock"
)

// Disk is a named disk that is not, or not yet, in a slot.
type Disk struct {
	Name   string
	Device blockdev.Device // nil if absent, or once handed on
	// Spare is set for a disk that was listed as a hot spare.
	Spare bool
	// SizeBytes is as of the last inspection.
	SizeBytes int64
	Findings
}

// Findings say what is on a disk. With none set, it is blank.
type Findings struct {
	// Unusable says why the disk is absent or cannot be read.
	Unusable error
	// Refusal is set for metadata of ours that this version cannot use, and for a cache disk.
	Refusal error
	// Foreign names content that is not ours.
	Foreign string
	// Remains is set if that was written over a member, of which a superblock is left.
	Remains *Findings
	// Found has no Superblock on a disk that is not ours.
	superblock.Found
	// Bitmaps has nil for one that cannot be read or believed.
	Bitmaps [superblock.BitmapCount][]byte
}

// HoldsArray reports whether the disk is or was a member of an array that has served.
func (d *Disk) HoldsArray() bool { return d.Superblock != nil && !d.Unfinished() }

// Account is the disk's superblock, if it has one, also under other data.
func (f Findings) Account() superblock.Found {
	if f.Remains != nil {
		return f.Remains.Found
	}
	return f.Found
}

// Close closes the device, unless it was handed on.
func (d *Disk) Close() {
	if d.Device != nil {
		_ = d.Device.Close() // nothing is waiting to be written
		d.Device = nil
	}
}

// CloseAll closes each disk.
func CloseAll(disks []*Disk) {
	for _, d := range disks {
		d.Close()
	}
}

// Opener opens disks by name.
type Opener struct {
	Options member.Options
	// Timeout is how long a disk may take over one request.
	Timeout time.Duration
	// OpenDisk, in tests, stands in for opening a real disk.
	OpenDisk func(name string, o member.Options) (blockdev.Device, error)
}

// Open opens and inspects disks. Those that are absent come back as unusable.
func (c Opener) Open(names []string) ([]*Disk, error) {
	set, err := c.openSet(names)
	if err != nil {
		return nil, err
	}
	disks := make([]*Disk, len(names))
	var group sync.WaitGroup
	for i, opened := range set.Disks {
		disks[i] = &Disk{Name: names[i], Device: opened.Device, Findings: Findings{Unusable: opened.Err}}
		if opened.Device != nil {
			group.Go(func() { disks[i].Inspect(c.Timeout) })
		}
	}
	group.Wait()
	return disks, nil
}

// OpenOne returns a disk that is Unusable if it cannot be opened, whatever the reason.
func (c Opener) OpenOne(name string) *Disk {
	disks, err := c.Open([]string{name})
	if err != nil {
		return &Disk{Name: name, Findings: Findings{Unusable: err}}
	}
	return disks[0]
}

func (c Opener) openSet(names []string) (*member.Set, error) {
	if c.OpenDisk == nil {
		return member.OpenAll(names, c.Options)
	}
	set := new(member.Set)
	for _, name := range names {
		device, err := c.OpenDisk(name, c.Options)
		if err != nil && !errors.Is(err, member.ErrAbsent) {
			return nil, errors.Join(err, set.Close())
		}
		set.Disks = append(set.Disks, member.Disk{Name: name, Device: device, Err: err})
	}
	return set, nil
}

// Inspect reads what is on the disk. It writes nothing.
func (d *Disk) Inspect(timeout time.Duration) {
	name := d.Name
	d.SizeBytes = d.Device.Info().SizeBytes
	var err error
	if d.Findings, err = whileAnswering(d.Device, timeout, func(device blockdev.Device) (Findings, error) { return inspect(name, device) }); err != nil {
		d.Findings = Findings{Unusable: fmt.Errorf("%s cannot be read: %w", name, err)}
	}
}

func inspect(name string, device blockdev.Device) (f Findings, err error) {
	found, err := superblock.Read(device)
	// A cache disk shows no superblock, unless one is left in its tail from its time as a member.
	if errors.Is(err, superblock.ErrNone) || errors.Is(err, superblock.ErrDamaged) || err == nil && !found.IsClaim() && (found.Overwritten || found.HeadLost) {
		content, probeErr := probe.Classify(device)
		switch {
		case content.Kind == probe.CacheDisk:
			f.Refusal = fmt.Errorf("%s is %w, and belongs in --cache-disks", name, probe.ErrCacheDisk)
			return f, nil
		case errors.Is(err, superblock.ErrNone):
			return Findings{Foreign: content.Description}, probeErr
		}
	}
	switch {
	case errors.Is(err, superblock.ErrNewer):
		f.Refusal = fmt.Errorf("%s holds %w; upgrade ssrd", name, err)
		return f, nil
	case errors.Is(err, superblock.ErrDamaged):
		f.Refusal = fmt.Errorf("%s holds %w", name, err)
		return f, nil
	case err != nil:
		return f, err
	}
	if found.IsClaim() {
		return Findings{Found: found}, nil
	}
	if content := otherUse(device, found); content != "" {
		found.HeadLost, found.Label = true, probe.Label{}
		remains, err := withBitmaps(device, found)
		return Findings{Foreign: content + ", written over a former ssrd member", Remains: &remains}, err
	}
	return withBitmaps(device, found)
}

func withBitmaps(device blockdev.Device, found superblock.Found) (f Findings, err error) {
	f.Found = found
	lost := found.HeadLost || found.Repaired
	for i := range f.Bitmaps {
		image := blockdev.AlignedBuffer(bitmap.Bytes)
		if lost || device.Info().SizeBytes < superblock.DataOffset {
			break
		}
		// An unreadable bitmap counts as all set, for good. A link that is down is no reason for that.
		if err := readTwice(device, image, superblock.BitmapOffset+int64(i)*bitmap.Bytes); err == nil {
			f.Bitmaps[i] = image
		} else if errors.Is(err, blockdev.ErrDisconnected) {
			return Findings{}, fmt.Errorf("read bitmap: %w", err)
		}
	}
	// A clean stop leaves no checksum stale, and they are needed to find what else was hit.
	if run, _ := found.Lineage.Latest(); lost && run.Stopped {
		f.Bitmaps[superblock.BitmapCount-1] = make([]byte, bitmap.Bytes)
	}
	return f, nil
}

// readTwice fails only if a second try does.
func readTwice(device blockdev.Device, p []byte, offset int64) error {
	if blockdev.ReadAt(device, p, offset) == nil {
		return nil
	}
	return blockdev.ReadAt(device, p, offset)
}

// CheckSize refuses a disk that is too small.
func (d *Disk) CheckSize(neededBytes int64) error {
	size := d.SizeBytes
	if d.Device != nil {
		size = d.Device.Info().SizeBytes // it may have been grown
	}
	if size < neededBytes {
		return fmt.Errorf("%s is too small: it has %d bytes (%s), and a member needs %d (%s)",
			d.Name, size, bytesize.Format(size), neededBytes, bytesize.Format(neededBytes))
	}
	return nil
}

// CheckOurs passes any disk with ssrd's mark, whatever state that is in.
func (d *Disk) CheckOurs() error {
	switch {
	case d.Unusable != nil:
		return d.Unusable
	case d.Foreign != "":
		return fmt.Errorf("%s has no ssrd metadata: it holds %s", d.Name, d.Foreign)
	case d.Superblock == nil && d.Refusal == nil:
		return fmt.Errorf("%s has no ssrd metadata: it is blank", d.Name)
	}
	return nil
}
