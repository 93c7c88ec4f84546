package raid

import (
	"slices"
	"strings"
	"time"

	"ssrd/raid/internal/superblock"
)

const (
	// sweepPeriod is how often idle bits are cleared. A bit stays for one to two periods
	// after its last write.
	sweepPeriod = 5 * time.Second
	// healPeriod is how often an empty slot looks for its remote member or a spare.
	healPeriod = time.Second
	// A member that keeps failing waits twice as long each time before it is taken back.
	longestRejoinDelay = 10 * time.Minute
)

// backoff spaces out the returns of one slot's member.
type backoff struct {
	delay time.Duration
	next  time.Time
}

func (b *backoff) used(now time.Time) {
	if now.Sub(b.next) > longestRejoinDelay {
		b.delay = 0
	}
	b.delay = min(max(2*b.delay, healPeriod), longestRejoinDelay)
	b.next = now.Add(b.delay)
}

func (v *Volume) startMaintenance() {
	if !v.persistent || v.shape.Mirrors == 1 {
		return
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, c := range v.columns {
		v.startSync(c)
		v.spawn(func() { v.tend(c) })
	}
	v.spawn(v.recordFailures)
	v.spawn(v.heal)
}

// tend clears a pair's idle bits, and restarts its sync when one is due. Its errors are
// those of a last good member, which are logged where they happen.
func (v *Volume) tend(c *column) {
	for v.sleep(sweepPeriod) {
		_ = v.sweep(c, false)
		v.mu.Lock()
		if !time.Now().Before(c.syncAt) {
			v.startSync(c)
		}
		v.mu.Unlock()
	}
}

// recordFailures makes a failure durable even if no request is waiting for that.
func (v *Volume) recordFailures() {
	ticker := time.NewTicker(sweepPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-v.stop:
			return
		case <-v.dropped:
		case <-ticker.C:
		}
		_ = v.record() // tried again at the next tick
	}
}

// heal fills empty slots: with their own remote members if those are back, or else
// with spares.
func (v *Volume) heal() {
	for v.sleep(healPeriod) {
		for _, name := range v.absentRemotes() {
			v.takeBack(name)
		}
		for _, s := range v.members {
			v.fillWithSpare(s)
		}
	}
}

// awaited reports whether the slot's member is welcome back now. The caller holds mu.
func (s *slot) awaited() bool {
	return !s.online && s.record.State != superblock.Removed && released(s) && !time.Now().Before(s.rejoin.next)
}

// absentRemotes lists the URIs at which an awaited member might be. A local disk that
// has failed is not tried again unasked: unlike a network, it seldom gets better.
func (v *Volume) absentRemotes() []string {
	v.mu.Lock()
	defer v.mu.Unlock()
	var names []string
	for _, s := range v.members {
		if !s.awaited() {
			continue
		}
		if names = append(names, s.name); s.drive.Load() == nil {
			names = slices.Concat(names, v.config.Disks, v.config.Spares) // its name is a guess
		}
	}
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool {
		return !strings.Contains(name, "://") || slices.Contains(v.spareNames, name) ||
			slices.ContainsFunc(v.members, func(s *slot) bool { return s.online && s.name == name })
	})
}

// reach opens a remote disk, or returns nil. Close does not wait for a silent host.
func (v *Volume) reach(name string) *disk {
	reached := make(chan []*disk)
	go func() {
		disks, _ := v.config.openDisks([]string{name}) // tried again soon
		select {
		case reached <- disks:
		case <-v.stop:
			closeDisks(disks)
		}
	}()
	select {
	case disks := <-reached:
		if len(disks) > 0 {
			return disks[0]
		}
	case <-v.stop:
	}
	return nil
}

func (v *Volume) takeBack(name string) {
	d := v.reach(name)
	if d == nil {
		return
	}
	defer d.close()
	if !d.holdsArray() || d.superblock.Shape != v.shape {
		return
	}
	v.replacing <- struct{}{}
	defer func() { <-v.replacing }()
	s := v.members[d.superblock.Slot]
	v.mu.Lock()
	welcome := s.awaited() && s.record.Member == d.superblock.Member
	if welcome {
		s.rejoin.used(time.Now())
	}
	v.mu.Unlock()
	if !welcome {
		return
	}
	// An operator may have used the disk while this goroutine waited for its turn.
	if d.survey(v.config.HangTimeout); !d.holdsArray() {
		return
	}
	if _, err := v.install(s, d, false); err != nil {
		v.config.Logger.Warn("cannot take a member back", "slot", s.index, "disk", name, "error", err)
	}
}

func (v *Volume) fillWithSpare(s *slot) {
	v.mu.Lock()
	wanted := !s.online && len(v.spareNames) > 0
	v.mu.Unlock()
	if !wanted {
		return
	}
	v.replacing <- struct{}{}
	defer func() { <-v.replacing }()
	// A spare is not spent on a pair whose source is failing, or while a dead pair
	// keeps the change from being recorded.
	v.mu.Lock()
	wanted = !s.online && !s.mirror().failing() && !v.unrecorded.Load() && !v.closed
	v.mu.Unlock()
	if !wanted || len(v.spares) == 0 {
		return
	}
	name := v.spares[0].name
	if _, err := v.useSpare(s, 0, false); err != nil {
		v.config.Logger.Error("cannot rebuild onto a spare", "slot", s.index, "disk", name, "error", err)
	}
}
