package simulation

import (
	"bytes"
	"fmt"
	"slices"

	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

var (
	setsCopied     = situation("workshop: arrays copied")
	disksReused    = situation("workshop: disks put to another use")
	wrongLists     = situation("workshop: starts with a wrong list")
	searchedStarts = situation("workshop: starts by UUID")
	newUUIDs       = situation("workshop: new UUIDs")
)

// visitWorkshop gives the operator a bad day, which leaves the world's own disks as they are.
func (w *world) visitWorkshop() {
	w.logf("to the workshop")
	s := &workshop{world: w}
	seams := w.seams(s.openDisk)
	seams.ListDisks = s.hostDisks
	defer seam.Set(seams)()
	for _, d := range w.disks {
		switch member := memberOn(d.Disk); {
		case d.foreign:
		// The cut came after its claim, and before its first superblock was whole.
		case member == memberID{} && d.forgotten, !d.served && !hasSuperblock(d.Disk):
			s.add(d.Disk, blankPast)
		default:
			s.add(d.Disk, past{member: member, column: d.column})
		}
	}
	if err := s.serve(shopStart{disks: slices.Clone(s.shelf)}); err != nil {
		w.fail(fmt.Errorf("a copy of all the disks does not assemble: %w", err))
	}
	for steps := 4 + w.random.IntN(12); steps > 0 && w.failure == nil && !s.spoilt; steps-- {
		s.step()
	}
	w.logf("back from the workshop")
}

func (s *workshop) anyDisk() *shopDisk { return s.shelf[s.random.IntN(len(s.shelf))] }

// anySet returns nil if the operator has done away with them all.
func (s *workshop) anySet() *diskSet {
	var sets []*diskSet
	for _, d := range s.shelf {
		if d.set != nil {
			sets = append(sets, d.set)
		}
	}
	if len(sets) == 0 {
		return nil
	}
	return sets[s.random.IntN(len(sets))]
}

func (s *workshop) step() {
	set := s.anySet()
	switch n := s.random.IntN(20); {
	case set == nil:
	case n < 4 && len(s.shelf) < 4*s.members:
		s.copySet(set)
	case n == 4:
		s.reuse(s.anyDisk())
	case n == 5:
		x, y := s.anyDisk(), s.anyDisk()
		s.logf("%v and %v exchange names", x, y)
		s.change(func() { x.name, y.name = y.name, x.name })
	case n == 6:
		s.newUUID(set)
	case (n == 7 || n >= 17) && s.mirrors == 2:
		s.split(set)
	case n < 10:
		s.replug(s.anyDisk())
	default:
		s.startSomehow(set)
	}
}

func (s *workshop) replug(d *shopDisk) {
	s.change(func() { d.unplugged, d.sequence = !d.unplugged, d.sequence+1 })
	s.logf("%v is unplugged: %v", d, d.unplugged)
}

// copySet takes a clone or a backup, of all the disks or of one.
func (s *workshop) copySet(set *diskSet) {
	s.tally[setsCopied]++
	originals, copies := set.disks, &diskSet{uuid: set.uuid, whole: set.whole && set.isIntact()}
	if s.oneIn(4) {
		originals, copies.whole = originals[s.random.IntN(len(originals)):][:1], false
	}
	for _, original := range originals {
		d := s.add(original.Disk, original.past)
		d.set, d.givenUp, copies.disks = copies, original.givenUp, append(copies.disks, d)
	}
	s.logf("%v are copied to %v", originals, copies.disks)
}

// otherData overwrites a disk from an offset to the end of its first block of data.
func otherData(d *testdisk.Disk, offset int64, signed bool) {
	d.Poke(bytes.Repeat([]byte("else"), 6*blockBytes/4), offset)
	d.Poke(bytes.Repeat([]byte("else"), blockBytes/4), dataOffset)
	if signed {
		d.Poke([]byte("XFSB"), 0)
	}
}

func (s *workshop) reuse(d *shopDisk) {
	s.tally[disksReused]++
	// A disk with a claim in its first block is blank to ssrd, so a new format has to overwrite that.
	signed, offset := s.oneIn(2), int64(0)
	if !signed && d.column >= 0 && s.oneIn(2) {
		offset = 8 << 10
	}
	s.logf("%v is put to another use from byte %d on; with a signature: %v", d, offset, signed)
	otherData(d.Disk, offset, signed)
	d.past, d.set, d.givenUp, d.changes = past{array: d.array, column: -1, foreign: true}, nil, false, d.Changes()
}

// split serves each half of a set, and then starts them together.
func (s *workshop) split(set *diskSet) {
	var halves [2][]*shopDisk
	for i, d := range set.disks {
		halves[i%2] = append(halves[i%2], d)
	}
	for _, half := range halves {
		if len(half) > 0 && s.failure == nil {
			_ = s.serve(shopStart{disks: half, degraded: true}) // it may lack a pair
		}
	}
	if s.oneIn(4) {
		s.startSomehow(set)
	} else if refusal := s.serve(shopStart{disks: set.disks}); refusal != nil && s.failure == nil {
		s.follow(refusal)
	}
}

// startSomehow means to start a set, but mostly gets the list wrong.
func (s *workshop) startSomehow(set *diskSet) {
	start := shopStart{disks: slices.Clone(set.disks)}
	mistakes := s.random.IntN(3)
	for range mistakes {
		switch at, other := s.random.IntN(len(start.disks)), s.anyDisk(); {
		case slices.Contains(start.disks, other):
			if len(start.disks) > 1 {
				start.disks = slices.Delete(start.disks, at, at+1)
			}
		case s.oneIn(3):
			start.disks = append(start.disks, other)
		default:
			start.disks[at] = other
		}
	}
	if mistakes > 0 {
		s.tally[wrongLists]++
	} else if s.oneIn(3) {
		s.tally[searchedStarts]++
		start = shopStart{uuid: set.uuid}
	}
	mustStart := mistakes == 0 && start.uuid == "" && set.whole && set.isIntact()
	refusal := s.serve(start)
	if refusal != nil && mustStart {
		s.fail(fmt.Errorf("%v last ran together, yet: %w", start.disks, refusal))
	}
	if refusal != nil && s.failure == nil {
		s.follow(refusal)
	}
}

func namesOf(disks []*shopDisk) (names []string) {
	for _, d := range disks {
		names = append(names, d.name)
	}
	return names
}

// newUUID names all of a set's disks, as the command's help asks, but may mistype one.
func (s *workshop) newUUID(set *diskSet) {
	if set == nil || !set.isIntact() || slices.ContainsFunc(set.disks, func(d *shopDisk) bool { return d.foreign }) {
		return
	}
	names, mistyped := namesOf(set.disks), s.oneIn(3)
	if mistyped {
		names[s.random.IntN(len(names))] += "x"
	}
	uuid, err := raid.NewUUID(names)
	if s.logf("new-uuid %v: %v", names, err); err != nil {
		s.requireUntouched("a refused new-uuid")
		return
	}
	if s.tally[newUUIDs]++; mistyped {
		s.fail(fmt.Errorf("new-uuid has taken %v for all of %v", names, set.disks))
	}
	s.requireUntouched("new-uuid", set.disks...)
	array := s.newIdentity()
	for _, d := range set.disks {
		d.array = array
	}
	set.uuid = uuid
}
