package simulation

import (
	"errors"
	"fmt"
	"slices"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// shopStart is a command line: a list of disks, or else a UUID.
type shopStart struct {
	disks              []*shopDisk
	uuid               string
	degraded, readOnly bool
}

func (c shopStart) mayUse(d *shopDisk) bool {
	return !d.unplugged && (c.uuid != "" || slices.Contains(c.disks, d))
}

func (s *workshop) routes(start shopStart) func(*shopDisk) route {
	return func(d *shopDisk) route {
		switch {
		case slices.Contains(start.disks, d):
			return listed
		case start.uuid != "", slices.ContainsFunc(start.disks, func(named *shopDisk) bool { return s.leadsTo(named, d) }):
			return found
		case slices.ContainsFunc(start.disks, func(named *shopDisk) bool { return s.seemsToLeadTo(named, d) }):
			return mistaken
		}
		return stray
	}
}

// leadsTo reports whether d has run with the very disk that is named, or has come after it in its array.
func (s *workshop) leadsTo(named, d *shopDisk) bool {
	together := func(r shopRun) bool { return slices.Contains(r.disks, named) && slices.Contains(r.disks, d) }
	return slices.ContainsFunc(s.runs, together) || named.set == nil && named.column >= 0 && named.array == d.array && d.runs.contains(named.runs)
}

// seemsToLeadTo reports whether d is a replacement that has been through all that the named disk has,
// while nothing on the host shows that one of the two is a copy.
func (s *workshop) seemsToLeadTo(named, d *shopDisk) bool {
	replacement := len(s.runs) > 0 && !slices.Contains(s.runs[0].members, d.member)
	return replacement && named.column >= 0 && named.array == d.array && d.runs.contains(named.runs) && !s.hasTwins(d.array)
}

func (s *workshop) configOf(start shopStart) raid.Config {
	return raid.Config{
		Disks: namesOf(start.disks), UUID: start.uuid, Degraded: start.degraded, ReadOnly: start.readOnly, HangTimeout: hangTimeout, Logger: s.log.logger(),
		AdmitCache: func([16]byte, raid.CacheMark) error { return nil },
	}
}

// serving is an array that has started in the workshop.
type serving struct {
	*workshop
	*raid.Volume
	// sources has the past of each column's data.
	sources []past
	// taken are the disks that it has written to.
	taken []*shopDisk
}

// serve starts an array, uses it, and stops or kills it. It returns a refusal.
func (s *workshop) serve(start shopStart) error {
	agrees := s.mayCheck(start)
	v, err := raid.Open(s.configOf(start))
	agrees(v, err)
	if s.logf("start %v%s, degraded %v: %v", start.disks, start.uuid, start.degraded, err); err != nil {
		s.requireUntouched("a refused start")
		return err
	}
	run := &serving{workshop: s, Volume: v}
	run.findSources()
	if start.readOnly {
		run.readAll()
		s.fail(v.Close())
		s.requireUntouched("a read-only start")
		return nil
	}
	if run.rest(s.routes(start)); s.failure == nil {
		run.use(start)
	}
	if s.oneIn(4) {
		run.kill()
	} else if err := v.Close(); err != nil {
		s.fail(fmt.Errorf("a stop in the workshop: %w", err))
	}
	s.written()
	return nil
}

// mayCheck previews some starts, and returns what compares the start with that.
func (s *workshop) mayCheck(start shopStart) (agrees func(*raid.Volume, error)) {
	if !s.oneIn(4) {
		return func(*raid.Volume, error) {}
	}
	preview, foreseen := raid.Check(s.configOf(start))
	s.requireUntouched("a check")
	return func(v *raid.Volume, err error) {
		if fmt.Sprint(err) != fmt.Sprint(foreseen) {
			s.fail(fmt.Errorf("a check has ended with %q, and the start with %q", fmt.Sprint(foreseen), fmt.Sprint(err)))
		}
		if err != nil || foreseen != nil {
			return
		}
		serves := func(m raid.MemberStatus) bool {
			return m.State == raid.MemberActive || m.State == raid.MemberRebuilding
		}
		for slot, m := range v.Status().Members {
			// A successor that lacked nothing may have taken over already.
			if want := preview.Status.Members[slot]; serves(m) != serves(want) && m.Path == want.Path {
				s.fail(fmt.Errorf("a check has foreseen %+v, and the start has %+v", want, m))
			}
		}
	}
}

// findSources takes each column's data to be that of its newest member that is active, or that
// has just caught up.
func (r *serving) findSources() {
	r.sources = make([]past, r.shape.columns())
	var runs runSet
	for _, m := range r.Status().Members {
		if source := &r.sources[m.Slot/r.mirrors]; m.State == raid.MemberActive {
			d := r.named(m.Path)
			if runs |= d.runs; d.writes.contains(source.writes) {
				*source = d.past
			}
		}
	}
	for column := range r.sources {
		r.sources[column].runs = runs
	}
}

// rest lets background work end, and judges the disks that it has taken.
func (r *serving) rest(routeOf func(*shopDisk) route) {
	synctest.Wait()
	awaitTasks(r.Volume)
	for _, d := range r.written() {
		if !slices.Contains(r.taken, d) {
			r.judgeWrite(d, r.sources[max(d.column, 0)], routeOf(d))
			r.taken = append(r.taken, d)
		}
	}
}

func (r *serving) use(start shopStart) {
	r.requireNewest(start)
	stranger := slices.IndexFunc(r.shelf, func(d *shopDisk) bool { return d.column >= 0 && d.array != r.sources[0].array })
	switch d := r.anyDisk(); {
	case len(r.runs) == 0:
	case d.unplugged:
		r.replug(d)
		time.Sleep(2 * time.Second) // for it to be noticed
		r.rest(r.routes(start))
	case stranger >= 0 && !r.oneIn(3):
		r.offer(r.shelf[stranger])
	case r.oneIn(2):
		r.offer(d)
	case r.oneIn(4):
		r.offer(r.add(newClaimedDisk(r.diskBytes(true)), blankPast))
	}
	if r.failure == nil {
		r.readAll()
		r.record(r.writeSome())
	}
}

// requireNewest fails a start that serves older data than one of its disks has.
func (r *serving) requireNewest(start shopStart) {
	for _, d := range r.shelf {
		if d.column < 0 || d.givenUp || !start.mayUse(d) {
			continue
		}
		switch source := r.sources[d.column]; {
		case d.array != source.array || d.writes == source.writes || !d.writes.contains(source.writes):
		case r.mayHaveForgotten(d, source.runs):
			r.tally[excuseForgotten]++
		default:
			r.fail(fmt.Errorf("the array serves older data than %v has", d))
		}
	}
}

// offer prefers an empty slot, and may do what a refusal advises.
func (r *serving) offer(d *shopDisk) {
	members := r.Status().Members
	slot := slices.IndexFunc(members, func(m raid.MemberStatus) bool { return m.State != raid.MemberActive })
	if slot < 0 {
		slot = r.random.IntN(len(members))
	}
	if refusal := r.replace(slot, d, false); refusal != nil && !r.oneIn(4) {
		r.follow(refusal, slot, d)
	}
}

func (r *serving) replace(slot int, d *shopDisk, force bool) error {
	if r.oneIn(3) {
		_, err := r.ReplaceWith(slot, d.name, raid.ReplaceOptions{Force: force, DryRun: true})
		r.logf("dry run: %v", err)
		r.requireUntouched("a dry run", r.taken...)
	}
	_, err := r.Replace(slot, d.name, force)
	if r.logf("replace slot %d with %v, force %v: %v", slot, d, force, err); err != nil {
		r.requireUntouched("a refused replace", r.taken...)
		return err
	}
	r.rest(func(*shopDisk) route { return listed })
	return nil
}

func (r *serving) blocks() int { return int(r.Status().SizeBytes / blockBytes) }

func (r *serving) readAll() {
	p := make([]byte, r.blocks()*blockBytes)
	wholeErr := blockdev.ReadAt(r.Volume, p, 0)
	for b := range len(p) / blockBytes {
		column, _ := r.locate(b)
		want, known := r.flushedValue(b, r.sources[column].writes)
		if !known {
			continue
		}
		block := p[b*blockBytes:][:blockBytes]
		if wholeErr != nil {
			r.fail(blockdev.ReadAt(r.Volume, block, int64(b)*blockBytes))
		}
		if got := valueOf(block, b*blockSectors); got != want {
			r.fail(fmt.Errorf("wrong bytes in the workshop: block %d has value %v, want %v", b, got, want))
		}
	}
}

// writeSome writes to every column or to none. The first run writes every block.
func (r *serving) writeSome() map[int]value {
	first, count := 0, r.blocks()
	if len(r.runs) > 0 {
		if r.oneIn(3) {
			return nil
		}
		row := min(r.shape.columns()*int(r.chunkBytes/blockBytes), count)
		first, count = r.random.IntN(count-row+1), row
	}
	v, p, written := value(r.newIdentity()), make([]byte, count*blockBytes), map[int]value{}
	r.logf("write %v to blocks %d+%d", v, first, count)
	stamp(p, first*blockSectors, v)
	r.fail(errors.Join(blockdev.WriteAt(r.Volume, p, int64(first)*blockBytes), blockdev.Do(r.Volume, blockdev.Request{Op: blockdev.OpFlush})))
	for b := range count {
		written[first+b] = v
	}
	return written
}

// record gives the run's past to the disks that have taken part in it.
func (r *serving) record(written map[int]value) {
	r.rest(func(*shopDisk) route { return found })
	status, this := r.Status(), runSet(1)<<len(r.runs)
	run, set := shopRun{written: written, disks: r.taken, knew: r.sources[0].runs}, &diskSet{uuid: status.UUID}
	for _, d := range r.taken {
		if d.column >= 0 && d.member == memberOn(d.Disk) { // it has caught up, and brought its own runs along
			run.knew |= d.runs
		}
	}
	for _, d := range r.taken {
		// One that was swapped out has the data from before the writes.
		if d.set, d.givenUp, d.runs = nil, false, run.knew|this; d.column >= 0 && !d.foreign {
			d.writes = r.sources[d.column].writes
		}
	}
	for _, m := range status.Members {
		if m.State != raid.MemberActive {
			continue
		}
		d, column := r.named(m.Path), m.Slot/r.mirrors
		d.past, d.set = past{member: memberOn(d.Disk), array: r.sources[column].array, column: column, runs: d.runs, writes: r.sources[column].writes}, set
		if written != nil {
			d.writes |= this
		}
		set.disks = append(set.disks, d)
	}
	for _, d := range r.taken {
		run.members = append(run.members, d.member)
	}
	set.whole, r.runs = len(set.disks) == r.members, append(r.runs, run)
}

// kill keeps the disks as they are now, and leaves the stop to others.
func (r *serving) kill() {
	r.logf("kill")
	var kept []*testdisk.Disk
	for _, d := range r.shelf {
		kept = append(kept, d.Clone(testdisk.Options{}))
	}
	_ = r.Close() // its disks are thrown away
	r.change(func() {
		for i, d := range r.shelf {
			d.Disk, d.changes = kept[i], 0
		}
	})
}
