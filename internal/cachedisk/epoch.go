package cachedisk

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"
	"sync"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

// errNoCopy says that no cache disk is left to carry a log into a new epoch.
var errNoCopy = errors.New("no cache disk that has the write log can be written")

// diskSet keeps the cache disks' headers and the members' mark in step. Its methods block,
// and run one at a time.
type diskSet struct {
	volume *raid.Volume
	disks  []*disk
	id     [16]byte
	// mark is the last that the members are known to have stored.
	mark raid.CacheMark
	// latestEpoch is the highest that any disk or mark has had.
	latestEpoch uint64
}

func newDiskSet(volume *raid.Volume, disks []*disk, mark raid.CacheMark) *diskSet {
	s := &diskSet{volume: volume, disks: disks, id: mark.Set, mark: mark, latestEpoch: mark.Epoch}
	if isUnset(mark) {
		_, _ = rand.Read(s.id[:]) // it never fails
	}
	// Current disks keep their bits, so that the old mark still counts them after a crash.
	var taken uint8
	for _, current := range []bool{true, false} {
		for _, d := range disks {
			if d.drive == nil || d.current != current {
				continue
			}
			if d.index = d.found.Index; taken&d.bit() != 0 {
				d.index ^= 1
			}
			taken |= d.bit()
			s.latestEpoch = max(s.latestEpoch, d.found.Epoch)
		}
	}
	return s
}

func randomUint64() uint64 {
	var random [8]byte
	_, _ = rand.Read(random[:]) // it never fails
	return binary.LittleEndian.Uint64(random[:])
}

// eachWritable runs work on the disks that take writes, side by side.
func (s *diskSet) eachWritable(work func(d *disk)) {
	var group sync.WaitGroup
	for _, d := range s.disks {
		if d.writable() {
			group.Go(func() { work(d) })
		}
	}
	group.Wait()
}

// writableBits are the bits of the disks that take writes.
func (s *diskSet) writableBits() (bits uint8) {
	for _, d := range s.disks {
		if d.writable() {
			bits |= d.bit()
		}
	}
	return bits
}

func (s *diskSet) allSound() bool {
	return !slices.ContainsFunc(s.disks, func(d *disk) bool { return d.drive == nil || !d.drive.Sound() })
}

// storeHeaders changes the header of each writable disk. One that fails is writable no more.
func (s *diskSet) storeHeaders(change func(*disk, *header.Header)) {
	s.eachWritable(func(d *disk) {
		_ = blockdev.Do(d.drive, d.drive.HeaderWrite(func(h *header.Header) { change(d, h) }))
	})
}

func (s *diskSet) setMark(mark raid.CacheMark) error {
	if err := s.volume.SetCacheMark(mark); err != nil {
		return err
	}
	s.mark = mark
	for _, d := range s.disks {
		d.current = d.drive != nil && mark.Disks&d.bit() != 0
	}
	return nil
}

// logPlan says whether the next epoch has a write log.
type logPlan uint8

const (
	noLog logPlan = iota
	// newLog is an empty one, and is left out if any disk is in trouble.
	newLog
	// keptLog holds data. Every writable disk must have all of it, durably.
	keptLog
)

// advance moves the writable disks and the members to a new epoch, with the headers as
// change leaves them. Until the members have stored it, headers also name the old epoch, so
// the disks that were current stay so whichever mark a crash leaves.
func (s *diskSet) advance(plan logPlan, change func(*disk, *header.Header)) error {
	epoch := header.NextEpoch(s.latestEpoch, uint32(randomUint64()))
	s.latestEpoch = epoch
	var markedTail int64
	if plan == keptLog {
		markedTail = s.mark.LogTail
	}
	s.storeHeaders(func(d *disk, h *header.Header) {
		change(d, h)
		h.MarkedTail = markedTail
		h.Set, h.Index, h.Epoch, h.Previous, h.Logging = s.id, d.index, epoch, 0, false
		if d.current {
			h.Previous, h.Logging = s.mark.Epoch, plan == keptLog
		}
	})
	s.eachWritable(func(d *disk) {
		if h, err := readHeader(d.drive); err != nil || h.Epoch != epoch || h.Index != d.index {
			d.drive.Fail(errors.New("it does not return the header that was written to it, or is the same disk as the other"))
		}
	})
	mark := raid.CacheMark{Set: s.id, Epoch: epoch, LogTail: markedTail, Disks: s.writableBits(), Log: plan == keptLog || plan == newLog && s.allSound()}
	if mark.Log && mark.Disks == 0 {
		return errNoCopy
	}
	if err := s.setMark(mark); err != nil {
		return err
	}
	s.storeHeaders(func(_ *disk, h *header.Header) { h.Previous, h.Logging = 0, mark.Log })
	return nil
}

// dropLog takes a log that is drained out of the headers, and then out of the mark.
func (s *diskSet) dropLog(broken bool) error {
	if !broken { // the tail in the headers of a broken log is out of date
		s.storeHeaders(func(_ *disk, h *header.Header) { h.Logging = false })
	}
	mark := s.mark
	mark.Disks, mark.Log = mark.Disks&s.writableBits(), false
	if err := s.setMark(mark); err != nil {
		return err
	}
	if broken {
		s.storeHeaders(func(_ *disk, h *header.Header) { h.Logging = false })
	}
	return nil
}

// detach clears the mark, and leaves the disks blank.
func (s *diskSet) detach() error {
	drained := !s.mark.Log
	if err := s.setMark(raid.CacheMark{}); err != nil {
		return err
	}
	s.eachWritable(func(d *disk) {
		if d.mayBlank(drained) {
			_ = erase(d.drive) // one that fails is merely stale
		}
	})
	return nil
}
