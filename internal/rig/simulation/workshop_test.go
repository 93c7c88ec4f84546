package simulation

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/bits"
	"slices"
	"sync"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
)

// The workshop is where the operator's worst mistakes are made: on copies of the world's disks as
// a cut left them, which work at once and never fail. This file is its oracle. It knows where each
// disk came from, and judges every disk that a command has written to.

var (
	excuseConsent   = excuse("disks overwritten by force, or as the advice said")
	excuseExactCopy = excuse("an exact copy taken for a replacement, or for the disks that it ran with")
	excuseForgotten = excuse("a disk left alone with newer data, from further back than the lineage reaches")
	excuseIdleTwin  = excuse("a disk that catches up, though a copy of it has been in a run that wrote nothing")
)

// runSet has a bit for each start in a workshop.
type runSet uint64

func (s runSet) contains(other runSet) bool { return s&other == other }

// memberID is shared by a member and its copies.
type memberID [16]byte

func memberOn(d *testdisk.Disk) memberID {
	const memberOffset = blockBytes + 48
	return memberID(d.Peek(memberOffset, 16))
}

// hasSuperblock reports whether the first copy is whole.
func hasSuperblock(d *testdisk.Disk) bool {
	const crcOffset, checkedOffset, lengthOffset = 8, 12, 16
	p := d.Peek(blockBytes, blockBytes)
	length := int(binary.LittleEndian.Uint32(p[lengthOffset:]))
	return checkedOffset < length && length <= len(p) && binary.LittleEndian.Uint32(p[crcOffset:]) == crc32.Checksum(p[checkedOffset:length], castagnoli)
}

// past is what a disk has been through. A copy of the disk inherits it.
type past struct {
	member memberID
	array  int // is shared by all that have one UUID
	column int // -1 for a disk that holds no array
	// runs are those that it knows of, and writes those whose data it has.
	runs, writes runSet
	// foreign is set if it holds other data.
	foreign bool
}

var blankPast = past{column: -1}

type shopDisk struct {
	*testdisk.Disk
	past
	name      string
	unplugged bool
	sequence  uint64 // as the kernel counts arrivals
	// set is the disks that it last ran with, or was copied with.
	set *diskSet
	// changes is the count of them when the disk was last judged.
	changes uint64
	// givenUp is set from the operator's consent until the disk is overwritten.
	givenUp bool
}

func (d *shopDisk) String() string { return d.name }

// diskSet is what the operator thinks of as one array.
type diskSet struct {
	disks []*shopDisk
	uuid  string
	// whole is set if it had a disk for every slot, and so needs no flag to start.
	whole bool
}

// isIntact reports whether the disks are all there, and as the set left them.
func (s *diskSet) isIntact() bool {
	return !slices.ContainsFunc(s.disks, func(d *shopDisk) bool { return d.set != s || d.unplugged })
}

// shopRun is one start.
type shopRun struct {
	members []memberID    // that took part
	disks   []*shopDisk   // the very ones, and not their copies
	written map[int]value // by block
	knew    runSet        // the runs before it
}

type workshop struct {
	*world
	runs     []shopRun
	identity int // the latest that was given to a disk, an array or a write
	// spoilt is set once a member that was partly overwritten has been picked, after which nothing can be told.
	spoilt bool

	shelfMu sync.Mutex // guards shelf, and each disk's Disk, name, unplugged and sequence
	shelf   []*shopDisk
}

func (s *workshop) change(edit func()) {
	s.shelfMu.Lock()
	defer s.shelfMu.Unlock()
	edit()
}

func (s *workshop) newIdentity() int {
	s.identity++
	return s.identity
}

func (s *workshop) add(content *testdisk.Disk, p past) *shopDisk {
	d := &shopDisk{Disk: content.Clone(testdisk.Options{}), past: p, name: fmt.Sprint("sd", s.newIdentity())}
	s.change(func() { s.shelf = append(s.shelf, d) })
	return d
}

// named returns nil if no disk has the name.
func (s *workshop) named(name string) *shopDisk {
	if index := slices.IndexFunc(s.shelf, func(d *shopDisk) bool { return d.name == name }); index >= 0 {
		return s.shelf[index]
	}
	return nil
}

func (s *workshop) openDisk(name string, _ member.Options) (blockdev.Device, error) {
	s.shelfMu.Lock()
	defer s.shelfMu.Unlock()
	if d := s.named(name); d != nil && !d.unplugged {
		return d.Open(), nil
	}
	return nil, fmt.Errorf("%s is %w", name, member.ErrAbsent)
}

func (s *workshop) hostDisks() (devices []member.BlockDevice) {
	s.shelfMu.Lock()
	defer s.shelfMu.Unlock()
	for _, d := range s.shelf {
		if !d.unplugged {
			devices = append(devices, member.BlockDevice{Path: d.name, SizeBytes: sizeOf(d.Disk), Sequence: d.sequence})
		}
	}
	return devices
}

func sizeOf(d *testdisk.Disk) int64 {
	device := d.Open()
	defer func() { _ = device.Close() }() // a test disk's never fails
	return device.Info().SizeBytes
}

// written lists the disks that have changed since the last call.
func (s *workshop) written() (disks []*shopDisk) {
	for _, d := range s.shelf {
		if changes := d.Changes(); changes != d.changes {
			d.changes, disks = changes, append(disks, d)
		}
	}
	return disks
}

// requireUntouched follows a command that may have written to no disks but these.
func (s *workshop) requireUntouched(command string, except ...*shopDisk) {
	for _, d := range s.written() {
		if !slices.Contains(except, d) {
			s.fail(fmt.Errorf("%s has written to %v", command, d))
		}
	}
}

// runsOfTwins returns those of some runs in which another disk has been d's member, and that d knows nothing of.
func (s *workshop) runsOfTwins(d *shopDisk, runs runSet) (missed runSet) {
	for i, r := range s.runs {
		if (runs &^ d.runs).contains(1<<i) && slices.Contains(r.members, d.member) {
			missed |= 1 << i
		}
	}
	return missed
}

// mayPassForTwin reports whether d lacks no write of the runs that its twins were in, and the
// superblocks need not show those runs. They keep one sighting of a member, and few idle runs.
func (s *workshop) mayPassForTwin(d *shopDisk, served past) bool {
	for i, r := range s.runs {
		if s.runsOfTwins(d, served.runs).contains(1<<i) && r.written != nil {
			return false
		}
	}
	return s.hasRunApart(served.runs) || exceeds(len(s.runs)+1, s.limits.LineageRuns)
}

// hasRunApart reports whether some of the runs knew nothing of an earlier one.
func (s *workshop) hasRunApart(runs runSet) bool {
	for i, r := range s.runs {
		if runs.contains(1<<i) && !r.knew.contains(runs&(1<<i-1)) {
			return true
		}
	}
	return false
}

// route is how ssrd came by a disk.
type route int

const (
	// listed is by name, in --disks or in ssrd replace.
	listed route = iota
	// found is by --uuid or as a replacement.
	found
	// mistaken is as a replacement, by disks that nothing tells from those that it ran with.
	mistaken
	// stray is in no way that the operator has asked for.
	stray
)

// judgeWrite judges a write to d by an array, of which served is the past in d's column.
func (s *workshop) judgeWrite(d *shopDisk, served past, by route) {
	switch {
	case d.givenUp:
		s.tally[excuseConsent]++
	case d.foreign:
		s.fail(fmt.Errorf("%v holds other data, and is overwritten", d))
	case d.column < 0:
	case d.array != served.array:
		s.fail(fmt.Errorf("%v belongs to another array, and is overwritten", d))
	case !served.writes.contains(d.writes):
		s.fail(fmt.Errorf("%v is overwritten, though it has flushed data that the array lacks, from runs %b", d, d.writes&^served.writes))
	case by == stray:
		s.fail(fmt.Errorf("%v was not listed, and is overwritten", d))
	case s.runsOfTwins(d, served.runs) != 0 && s.mayPassForTwin(d, served):
		s.tally[excuseIdleTwin]++
	case s.runsOfTwins(d, served.runs) != 0:
		s.fail(fmt.Errorf("%v is an idle original or a backup, and is overwritten from a copy that was used", d))
	case by == mistaken:
		s.tally[excuseExactCopy]++
	}
}

// hasTwins reports whether two disks that are plugged in are the same member of an array.
func (s *workshop) hasTwins(array int) bool {
	seen := map[memberID]bool{}
	for _, d := range s.shelf {
		if d.array == array && d.column >= 0 && !d.unplugged {
			if seen[d.member] {
				return true
			}
			seen[d.member] = true
		}
	}
	return false
}

// mayHaveForgotten reports whether an array has had enough starts without d to fill its lineage.
func (s *workshop) mayHaveForgotten(d *shopDisk, runs runSet) bool {
	const thisStart = 1
	return exceeds(bits.OnesCount64(uint64(runs&^d.runs))+thisStart, s.limits.LineageRuns)
}

// flushedValue is what a block holds on a disk that has these writes.
func (s *workshop) flushedValue(block int, writes runSet) (v value, known bool) {
	for i, r := range slices.Backward(s.runs) {
		if v, known = r.written[block]; known && writes.contains(1<<i) {
			return v, true
		}
	}
	return 0, false
}
