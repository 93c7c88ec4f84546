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
	setsCopied           = situation("workshop: arrays copied")
	disksReused          = situation("workshop: disks put to another use")
	wrongLists           = situation("workshop: starts with a wrong list")
	searchedStarts       = situation("workshop: starts by UUID")
	adviceFollowed event = "workshop: advice followed: "

	excuseFailedAdvice = excuse("a start refused after the pick that was advised")
)

func init() {
	for _, r := range []remedy{passDegraded, passForce, runPick, runWipe, runNewUUID, leaveOut, forceReplace} {
		situation(adviceFollowed + event(r))
	}
}

// visitWorkshop gives the operator a bad day, which leaves the world's own disks as they are.
func (w *world) visitWorkshop() {
	w.logf("to the workshop")
	s := &workshop{world: w}
	seams := w.scenario.seams(s.openDisk)
	seams.ListDisks = s.hostDisks
	defer seam.Set(seams)()
	for _, d := range w.disks {
		if !d.foreign {
			s.add(d.Disk, past{member: memberOn(d.Disk), column: d.column})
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
	case n < 8:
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
	if !signed && d.column >= 0 && s.exposes(startOverwritesReused) && s.oneIn(3) {
		offset = 8 << 10
	}
	s.logf("%v is put to another use from byte %d on; with a signature: %v", d, offset, signed)
	otherData(d.Disk, offset, signed)
	d.past, d.set, d.givenUp, d.changes = past{column: -1, foreign: true, unsigned: !signed}, nil, false, d.Changes()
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
	for patience := 3; refusal != nil && patience > 0 && s.failure == nil && !s.spoilt; patience-- {
		refusal = s.follow(&start, refusal)
	}
}

// follow does what a refusal advises, and starts again. It returns the next refusal.
func (s *workshop) follow(start *shopStart, refusal error) error {
	offers := adviceIn(refusal.Error())
	if len(offers) == 0 {
		return nil
	}
	a := offers[s.random.IntN(len(offers))]
	d := s.named(a.disk)
	s.logf("as advised: %s %s", a.remedy, a.disk)
	s.tally[adviceFollowed+event(a.remedy)]++
	switch a.remedy {
	case passDegraded:
		start.degraded = true
	case runPick:
		return s.pick(*start, d)
	case runWipe:
		s.wipe(d)
	case runNewUUID:
		s.newUUID(d.set)
	case forceReplace:
		start.replacement = d
		fallthrough
	case leaveOut:
		if start.uuid != "" {
			s.replug(d)
		} else if start.disks = slices.DeleteFunc(start.disks, func(other *shopDisk) bool { return other == d }); len(start.disks) == 0 {
			return nil
		}
	case passForce:
		s.fail(fmt.Errorf("a start of an array that exists advises --force: %w", refusal))
	}
	return s.serve(*start)
}

func namesOf(disks []*shopDisk) (names []string) {
	for _, d := range disks {
		names = append(names, d.name)
	}
	return names
}

func (s *workshop) wipe(d *shopDisk) {
	err := raid.Wipe([]string{d.name})
	if s.logf("wipe %v: %v", d, err); err != nil {
		s.requireUntouched("a refused wipe")
		return
	}
	s.requireUntouched("a wipe", d)
	d.past, d.set = blankPast, nil
}

// newUUID names all of a set's disks, as the command's help asks.
func (s *workshop) newUUID(set *diskSet) {
	if set == nil || !set.isIntact() || slices.ContainsFunc(set.disks, func(d *shopDisk) bool { return d.foreign }) {
		return
	}
	uuid, err := raid.NewUUID(namesOf(set.disks))
	if s.logf("new-uuid %v: %v", set.disks, err); err != nil {
		s.requireUntouched("a refused new-uuid")
		return
	}
	s.requireUntouched("new-uuid", set.disks...)
	array := s.newIdentity()
	for _, d := range set.disks {
		d.array = array
	}
	set.uuid = uuid
}

// pick runs the command, and then the start that it promises. The advice has warned that the other
// disks will lose their changes: those that it has read, and those that they know to be ahead.
func (s *workshop) pick(start shopStart, winner *shopDisk) error {
	err := raid.Pick(s.configOf(start), winner.name)
	if s.logf("pick %v: %v", winner, err); err != nil {
		s.requireUntouched("a refused pick")
		return err
	}
	winners, run := s.written(), runSet(1)<<len(s.runs)
	var known runSet
	for _, d := range winners {
		known |= d.runs
	}
	// A pick changes only metadata, but whatever was left out of it is then behind.
	var members []memberID
	for _, d := range winners {
		s.judgeWrite(d, past{array: winner.array, runs: known, writes: d.writes}, start.routeOf(d))
		d.runs, d.writes, d.set, members = known|run, d.writes|run, nil, append(members, d.member)
	}
	for _, d := range s.shelf {
		concerned := start.mayUse(d) || slices.Contains(winners, d) || known.contains(d.writes)
		d.givenUp = d.givenUp || concerned && d != winner && d.column >= 0 && d.array == winner.array
	}
	s.runs = append(s.runs, shopRun{members: members})
	if err = s.serve(start); err != nil && !slices.Contains(adviceIn(err.Error()), advice{remedy: passDegraded}) {
		s.failIfExposed(splitBrainNamesWrongDisks, excuseFailedAdvice, fmt.Errorf("the pick that was advised has not helped: %w", err))
	}
	return err
}
