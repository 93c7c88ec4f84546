package cachedisk

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"time"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/internal/disk/probe"
)

const (
	defaultHangTimeout = 30 * time.Second
	// returnPeriod is how often a disk that was pulled is looked for.
	returnPeriod = time.Second
)

// disk is one name in Config.Disks.
type disk struct {
	name   string
	origin overwrite.Origin
	// drive is nil for a disk that is absent, or is not ours to use. problem then says why.
	drive   *cacheDrive
	problem error

	// What the start found on it.
	content   probe.Content
	found     header.Header
	headerErr error
	// protected is why it could be opened only for reading, or nil.
	protected error
	// source is set if the start has read the log from it. givesUp is what writing to it costs.
	source  bool
	givesUp string

	// current is set if the members' mark counts it, and index is its bit there.
	current bool
	index   uint32
}

// opener opens cache disks, and reads what is on them.
type opener struct {
	options  member.Options
	openDisk func(name string, o member.Options) (blockdev.Device, error)
	policy   *faultPolicy
}

// openAll fails only if two names lead to one disk.
func (o opener) openAll(names []string) ([]*disk, error) {
	opened, err := o.devices(names)
	if err != nil {
		return nil, err
	}
	disks := make([]*disk, len(names))
	var inspections sync.WaitGroup
	for i, one := range opened {
		d := &disk{name: names[i]}
		if one.Err != nil && !errors.Is(one.Err, member.ErrAbsent) && !errors.Is(one.Err, member.ErrBusy) {
			one, d.protected = o.forReading(one)
		}
		d.problem = one.Err
		if disks[i] = d; one.Err == nil {
			d.drive = newCacheDrive(one.Device, o.policy)
			go d.drive.watch()
			inspections.Go(d.inspect)
		}
	}
	inspections.Wait()
	return disks, nil
}

// forReading tries again with a disk that would not open. Worn-out SSDs turn read-only.
func (o opener) forReading(refused member.Disk) (_ member.Disk, protected error) {
	if !o.options.Rehearsal && (o.options.ReadOnly || o.options.Shared) {
		return refused, nil
	}
	o.options.ReadOnly, o.options.Rehearsal = true, false
	if opened, _ := o.devices([]string{refused.Name}); opened[0].Err == nil {
		return opened[0], fmt.Errorf("%s is read-only, or may not be written by this user", refused.Name)
	}
	return refused, nil
}

func (o opener) devices(names []string) (opened []member.Disk, err error) {
	open := o.openDisk
	if open == nil && len(names) > 0 {
		set, err := member.OpenAll(names, o.options)
		if err == nil {
			return set.Disks, nil
		} else if errors.Is(err, member.ErrDuplicate) {
			return nil, err
		}
		open = member.Open // one disk's fault must not cost the other
	}
	for _, name := range names {
		device, err := open(name, o.options)
		opened = append(opened, member.Disk{Name: name, Device: device, Err: err})
	}
	return opened, nil
}

// awaitReturns takes a disk back whenever it has been pulled and its name leads to the log with
// that salt again. The disk is then opened only to be read. It ends with the log or the drive.
func (o opener) awaitReturns(name string, c *cacheDrive, salt uint64) {
	o.options.ReadOnly = true
	for ticks := time.Tick(returnPeriod); c.policy.copies.current() != nil; {
		select {
		case <-c.closed:
			return
		case <-ticks:
		}
		removed := c.drive.Removed()
		if removed == nil {
			continue
		}
		if d := o.peek(name); d.headerErr != nil || d.found.Salt != salt {
			continue
		}
		c.Fail(removed)
		if opened, _ := o.devices([]string{name}); opened[0].Err == nil && !c.drive.Reattach(opened[0].Device) {
			_ = opened[0].Device.Close() // nothing was written
		}
	}
}

// peek looks at a disk without locking it, since it may be anyone's. The result is closed.
func (o opener) peek(name string) *disk {
	o.options.Shared, o.options.Rehearsal, o.policy = true, false, unattended()
	disks, _ := o.openAll([]string{name})
	d := disks[0]
	d.headerErr = cmp.Or(d.problem, d.headerErr)
	d.setAside(nil)
	return d
}

func (d *disk) inspect() {
	var readErr error
	if d.found, d.headerErr = readHeader(d.drive); !isVerdict(d.headerErr) {
		readErr = d.headerErr
	}
	content, err := probe.Classify(d.drive)
	switch {
	case err != nil && d.headerErr == nil: // a bad sector in unused space must not cost the log
		d.content = probe.Content{Kind: probe.CacheDisk}
	case err != nil:
		d.setAside(err)
	case readErr != nil:
		d.setAside(fmt.Errorf("%s cannot be read: %w", d.name, readErr))
	default:
		d.content = content
	}
}

// isVerdict reports whether an error of readHeader is about the disk's content.
func isVerdict(err error) bool {
	return err == nil || errors.Is(err, header.ErrNone) || errors.Is(err, header.ErrDamaged) || errors.Is(err, header.ErrNewer)
}

// readHeader makes do with one copy if the other cannot be read.
func readHeader(device blockdev.Device) (header.Header, error) {
	if device.Info().SizeBytes < header.Offset+header.Bytes {
		return header.Header{}, header.ErrNone
	}
	area := make([]byte, header.Bytes)
	var readErr error
	for offset := 0; offset < header.Bytes; offset += blockdev.BlockBytes {
		block := blockdev.AlignedBuffer(blockdev.BlockBytes)
		if err := blockdev.ReadAt(device, block, header.Offset+int64(offset)); err != nil {
			readErr = err
		} else {
			copy(area[offset:], block)
		}
	}
	h, err := header.Decode(area)
	if err != nil && readErr != nil {
		return h, readErr
	}
	return h, err
}

// setAside closes a disk that is to be left alone.
func (d *disk) setAside(problem error) {
	if d.drive != nil {
		_ = d.drive.Close() // nothing was written
	}
	d.drive, d.problem, d.current = nil, problem, false
}

// trouble is why a disk takes no writes, or nil.
func (d *disk) trouble() error {
	if d.drive == nil {
		return d.problem
	}
	return d.drive.failure()
}

// overwritten reports whether another use has begun where the headers and the log lie.
func (d *disk) overwritten() bool { return d.content.Kind == probe.Foreign && !d.content.OnlyAtEnd }

func isCurrent(d *disk) bool { return d.current }

func (d *disk) sizeBytes() int64 { return d.drive.Info().SizeBytes }

func (d *disk) writable() bool { return d.drive != nil && d.drive.failure() == nil }

func (d *disk) bit() uint8 { return 1 << d.index }

// label readies a disk for its first header. A failure fails the drive.
func (d *disk) label(set [16]byte) {
	if d.content.Kind == probe.Foreign && erase(d.drive) != nil {
		return
	}
	set[0] ^= d.bit() // the first bytes become the partition table's identifier
	_ = writeDurably(d.drive, probe.CacheLabel(set, d.drive.Info()), 0)
}

// erase leaves a disk blank. The label goes last, so a disk that is half erased is still ours.
func erase(device blockdev.Device) error {
	zeros := blockdev.AlignedBuffer(header.EdgeBytes)
	for _, step := range []struct{ offset, length int64 }{
		{max(device.Info().SizeBytes-header.EdgeBytes, header.Offset), header.EdgeBytes},
		{header.Offset, header.EdgeBytes - header.Offset},
		{0, header.Offset},
	} {
		if length := min(step.length, device.Info().SizeBytes-step.offset); length > 0 {
			if err := writeDurably(device, zeros[:length], step.offset); err != nil {
				return err
			}
		}
	}
	return nil
}

func writeDurably(device blockdev.Submitter, p []byte, offset int64) error {
	return blockdev.Do(device, blockdev.Request{Op: blockdev.OpWrite, FUA: true, Offset: offset, Length: int64(len(p)), Buffers: [][]byte{p}})
}

func closeAll(disks []*disk) error {
	var errs []error
	for _, d := range disks {
		if d.drive != nil {
			errs = append(errs, d.drive.Close())
		}
	}
	return errors.Join(errs...)
}

func uuidText(id [16]byte) string {
	return fmt.Sprintf("%x-%x-%x-%x-%x", id[:4], id[4:6], id[6:8], id[8:10], id[10:])
}
