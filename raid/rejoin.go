package raid

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/mirror"
)

const (
	// rejoinPeriod is how often an empty slot looks for its member or a spare.
	rejoinPeriod = time.Second
	// A member that keeps failing waits twice as long each time before it is taken back,
	// and so does a disk that keeps turning out to be of no use before it is read again.
	longestRejoinDelay = 10 * time.Minute
)

// backoff spaces out attempts. The zero value is due.
type backoff struct {
	delay time.Duration
	next  time.Time
}

func (b backoff) due() bool { return !time.Now().Before(b.next) }

func (b backoff) used() backoff {
	now := time.Now()
	if now.Sub(b.next) > longestRejoinDelay {
		b.delay = 0
	}
	b.delay = min(max(2*b.delay, rejoinPeriod), longestRejoinDelay)
	b.next = now.Add(b.delay)
	return b
}

// rejoiner fills empty slots: with their own members if those are back, or else with
// spares. It is one goroutine.
type rejoiner struct {
	*roster
	returns  map[int]backoff    // by slot
	rejected map[string]backoff // by name; only local disks that were there
	arrivals arrivals
	// reattaching makes it look only for last active copies, which the other rejoiner leaves alone.
	// Every other change may be waiting for such a copy, and so must not hold up its return.
	reattaching bool
	// lacked is, by slot, how much was left to copy when its member last came back.
	lacked map[int]int64
}

func newRejoiner(r *roster, reattaching bool) *rejoiner {
	return &rejoiner{
		roster: r, returns: map[int]backoff{}, rejected: map[string]backoff{}, arrivals: newArrivals(r.volume.config),
		reattaching: reattaching, lacked: map[int]int64{},
	}
}

// look reports false once the volume is closing.
func (j *rejoiner) look() bool {
	if !j.volume.background.Sleep(rejoinPeriod) {
		return false
	}
	for _, name := range j.candidates() {
		j.takeBack(name)
	}
	return true
}

func rejoin(r *roster) {
	j, reattacher := newRejoiner(r, false), newRejoiner(r, true)
	r.volume.background.Go(func() {
		for reattacher.look() {
		}
	})
	for j.noteUnlisted(); j.look(); {
		for _, c := range r.copies() {
			if c.Role == metadata.InSlot && (!c.State.Online() || c.Link.Worn()) {
				j.useSpare(c.Slot)
			}
		}
	}
}

// awaited reports whether a copy's disk is welcome back now.
func (j *rejoiner) awaited(c *membership.Copy) bool {
	if j.reattaching {
		return mirror.Failing(c) && c.Link.Removed() != nil
	}
	return c.Role <= metadata.Successor && !c.State.Online() && c.State != membership.Removed && mirror.Released(c) && j.returns[c.Slot].due()
}

// candidates lists the names under which an awaited member might be.
func (j *rejoiner) candidates() []string {
	config, copies, spares := j.volume.config, j.copies(), j.spareNames()
	var names []string
	for _, c := range copies {
		if !j.awaited(c) {
			continue
		}
		if names = append(names, c.Name); c.Link == nil {
			names = slices.Concat(names, config.Disks, config.Spares, config.absent) // its name is a guess
		}
	}
	if len(names) == 0 {
		return nil
	}
	names = append(names, j.arrivals.since(j.volume.metadata.Geometry().MemberBytes(), j.rejected)...)
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool {
		inUse := slices.ContainsFunc(copies, func(c *membership.Copy) bool { return c.State.Online() && !j.awaited(c) && c.Name == name })
		return name == "" || inUse || slices.Contains(spares, name) || !j.rejected[name].due()
	})
}

// reach opens a disk, or returns nil. Close does not wait for a silent one.
func (j *rejoiner) reach(opener inspect.Opener, name string) *inspect.Disk {
	reached, stopping := make(chan *inspect.Disk), j.volume.background.Stopping()
	go func() {
		d := opener.OpenOne(name)
		select {
		case reached <- d:
		case <-stopping:
			d.Close()
		}
	}()
	select {
	case d := <-reached:
		return d
	case <-stopping:
		return nil
	}
}

// copyOf returns the copy whose member a disk is.
func (j *rejoiner) copyOf(d *inspect.Disk) (*membership.Copy, bool) {
	if d != nil && d.HoldsArray() && j.isOurs(d) {
		for _, c := range j.copies() {
			if c.Record().Member == d.Member {
				return c, true
			}
		}
	}
	return nil, false
}

// isAwaitedLocally looks at a local disk without locking it, since it may be anyone's.
func (j *rejoiner) isAwaitedLocally(name string) bool {
	d := j.reach(j.volume.config.reader(), name)
	if d == nil || d.Device == nil {
		return false
	}
	d.Close()
	c, ours := j.copyOf(d)
	if !ours || c.State.Online() && !j.awaited(c) {
		j.rejected[name] = j.rejected[name].used()
		j.noteStranger(d)
	}
	return ours && j.awaited(c)
}

func (j *rejoiner) takeBack(name string) {
	config := j.volume.config
	if !member.IsURI(name) && !j.isAwaitedLocally(name) {
		return
	}
	d := j.reach(config.opener(), name)
	if d == nil {
		return
	}
	defer d.Close()
	if c, ours := j.copyOf(d); !ours || !j.awaited(c) {
		return
	}
	if !j.reattaching {
		defer j.takeTurn()()
		// An operator may have used the disk while this goroutine waited for its turn.
		d.Inspect(config.HangTimeout)
	}
	c, ours := j.copyOf(d)
	if !ours || !j.awaited(c) {
		return
	}
	var err error
	if j.reattaching {
		err = j.reattach(c, d)
	} else {
		j.noteReturn(c)
		o := offer{c.Slot, d, overwrite.Request{Origin: config.originOf(name)}}
		if name == c.Name && !config.searched {
			o.Origin = overwrite.Listed // the operator gave that name to ssrd replace
		}
		_, err = j.install(o, false)
	}
	if err != nil {
		j.rejected[name] = j.rejected[name].used()
		j.setNote(c.Slot, fmt.Sprintf("%s is back, but cannot be used: %s", name, advice.Explain(err).Line()))
		config.Logger.Warn("cannot take a member back", "slot", c.Slot, "disk", name, "error", advice.Explain(err).Line())
		return
	}
	j.setCameBack(c)
	config.Logger.Info("a member is back", "slot", c.Slot, "disk", name)
	config.OnEvent(Event{EventMemberReturned, c.Slot, name, "it is back, and gets what it has missed"})
}

// noteReturn spaces out a member's returns, unless its rebuild gets on between them. A shingled disk
// stalls hundreds of times in one.
func (j *rejoiner) noteReturn(c *membership.Copy) {
	lacks := j.mirrorOf(c.Slot).Snapshot().Unsynced[c.Bitmap()].Bytes
	if lacks > 0 && lacks < j.lacked[c.Slot] {
		delete(j.returns, c.Slot)
	}
	j.returns[c.Slot], j.lacked[c.Slot] = j.returns[c.Slot].used(), lacks
}

// mayOnlyStall reports whether a member was dropped for a hang that may yet pass.
func (j *rejoiner) mayOnlyStall(c *membership.Copy) bool {
	if c.State != membership.Failed || c.Link == nil {
		return false
	}
	_, hungAt := c.Link.Hangs()
	return time.Since(hungAt) < j.volume.shared.Patience()
}

// reattach goes on with a last active member that was pulled, and has been plugged in again.
func (j *rejoiner) reattach(c *membership.Copy, d *inspect.Disk) error {
	account := j.volume.metadata.Account()
	ours, _ := account.Lineage.Latest()
	theirs, _ := d.Lineage.Latest()
	// A file cannot be plugged in again: one that appears in its place is a copy.
	if isFile(d.Name) || theirs.Token != ours.Token || d.Generation < c.Record().Seen || d.HeadLost || d.Device.Info().SizeBytes < c.Link.Info.SizeBytes {
		return errors.New("it is a copy of the member, and may lack the latest writes")
	}
	if j.mirrorOf(c.Slot).Members.Reattach(c.Link, *d) {
		d.Device = nil
	}
	return nil
}

// noteStranger keeps status from saying that a disk which is there cannot be found.
func (j *rejoiner) noteStranger(d *inspect.Disk) {
	for _, c := range j.copies() {
		if c.Role == metadata.InSlot && c.State == membership.Missing && c.Name == d.Name && d.Unusable == nil {
			j.setNote(c.Slot, fmt.Sprintf("%s is there, but is not this slot's member; to use it, run: %v", d.Name, replaceCommand(c.Slot, d.Name)))
		}
	}
}

// noteUnlisted looks once for missing members among the disks that were there at the start.
// They are not taken back unasked, since the operator may have left them out on purpose.
func (j *rejoiner) noteUnlisted() {
	copies := j.copies()
	if !slices.ContainsFunc(copies, func(c *membership.Copy) bool { return c.Role == metadata.InSlot && c.State == membership.Missing }) {
		return
	}
	for _, device := range j.arrivals.atStart {
		if device.SizeBytes < j.volume.metadata.Geometry().MemberBytes() {
			continue
		}
		d := j.reach(j.volume.config.reader(), device.Path)
		if d == nil {
			return
		}
		if c, ours := j.copyOf(d); ours && c.State == membership.Missing {
			j.setNote(c.Slot, fmt.Sprintf("it is connected as %s, but not listed. Unless that belongs to another copy of the array, which would lose it, "+
				"add it to --disks, and run: %v", d.Name, replaceCommand(c.Slot, d.Name)))
		}
		d.Close()
	}
}

// useSpare rebuilds an empty slot onto a spare, or swaps a worn member for one.
func (j *rejoiner) useSpare(slot int) {
	v := j.volume
	if len(j.spareNames()) == 0 {
		return
	}
	defer j.takeTurn()()
	s, spares := j.mirrorOf(slot).Snapshot(), j.spareNames()
	c, busy := s.InSlot(slot), s.Extra != nil && s.Extra.State.Online()
	wanted := !c.State.Online() && !j.mayOnlyStall(c) && (!busy || s.Extra.Slot != slot) || s.Health <= mirror.Resyncing && c.Link.Worn()
	// A spare is not spent on a pair whose source is failing, or while a dead pair
	// keeps the change from being recorded.
	if !wanted || wouldForgetDonor(s, slot) || s.Health == mirror.Broken || v.metadata.Pending() || v.closing.Load() || len(spares) == 0 {
		return
	}
	d := j.spare(spares[0])
	defer j.dropSpare(d)
	d.Inspect(v.config.HangTimeout)
	if _, err := j.install(offer{slot, d, overwrite.Request{Origin: overwrite.Listed}}, false); err != nil {
		v.config.Logger.Error("cannot rebuild onto a spare", "slot", slot, "disk", d.Name, "error", err)
	}
}
