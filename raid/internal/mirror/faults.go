package mirror

import (
	"fmt"
	"slices"
	"time"

	"ssrd/internal/disk/drive"
)

const (
	// complaintPeriod spaces out log lines about one member.
	complaintPeriod = time.Minute
	// A member with more than wearLimit bad reads within wearPeriod is worn.
	wearLimit  = 20
	wearPeriod = time.Hour
)

// EventKind says what an Event is about. raid.EventKind documents the values.
type EventKind string

// The kinds of event that a mirror reports.
const (
	MemberFailed EventKind = "member-failed"
	MemberWorn   EventKind = "member-worn"
	BlocksLost   EventKind = "blocks-lost"
)

// Event is news for the operator.
type Event struct {
	Kind         EventKind
	Slot         int
	Disk, Detail string
}

// owner is a drive's view of its copy.
type owner struct {
	mirror *Mirror
	copy   *memberCopy
}

// Fault implements drive.Owner.
func (o owner) Fault(d *drive.Drive, err error) { o.mirror.dropIfRedundant(target{o.copy, d}, err) }

// HoldLimit implements drive.Owner. Only the last active copy is waited for.
func (o owner) HoldLimit(d *drive.Drive) time.Duration {
	m := o.mirror
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.Closed == nil || !(target{o.copy, d}).active() || m.redundant(o.copy) {
		return 0
	}
	return m.HangTimeout
}

// redundant reports whether another copy is active. The caller holds mu.
func (m *Mirror) redundant(c *memberCopy) bool { return m.online[0].copy != c || m.activeCount > 1 }

// dropIfRedundant fails a copy, unless it is the last active one.
func (m *Mirror) dropIfRedundant(t target, cause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	switch {
	case !t.online():
	case t.drive.Retired() && m.redundant(t.copy): // the volume has closed, under a repair that nobody waits for
	case m.redundant(t.copy):
		m.fail(t.copy, Failed, cause.Error())
	default:
		m.complain(t.copy, cause)
		// Checksums of writes that it has lost would make its older data look corrupt.
		if stale := m.bitmaps[staleBitmap]; stale != nil && t.drive.Lost() != nil {
			stale.SpoilDirty()
		}
	}
}

// complain reports a fault that clients will notice. The caller holds mu.
func (m *Mirror) complain(c *memberCopy, cause error) {
	c.problem = cause.Error()
	if now := time.Now(); now.Sub(c.complainedAt) >= complaintPeriod {
		c.complainedAt = now
		m.Logger.Error("a member is failing, and no mirror can stand in", "slot", c.slot, "disk", c.name, "error", cause)
		m.Notify(Event{MemberFailed, c.slot, c.name, c.problem + "; no mirror can stand in"})
	}
}

// fail drops a copy, and says so. The caller holds mu.
func (m *Mirror) fail(c *memberCopy, state State, problem string) {
	m.drop(c, state, problem)
	m.Logger.Warn("member failed; serving from its mirror", "slot", c.slot, "disk", c.name, "reason", problem)
	m.Notify(Event{MemberFailed, c.slot, c.name, problem})
}

// drop takes out an online copy that is redundant. The caller holds mu.
func (m *Mirror) drop(c *memberCopy, state State, problem string) {
	c.state.move(state)
	c.problem, c.slow = problem, false
	c.seat.Disconnect(recorded[state])
	c.drive.Retire()
	m.listOnline()
	select {
	case m.Dropped <- struct{}{}:
	default:
	}
}

func (m *Mirror) hung(t target) {
	m.dropIfRedundant(t, fmt.Errorf("%s: no answer for %v", t.drive.Info.Name, m.HangTimeout))
	if !m.Open() {
		t.drive.Retire() // closing does not wait for ever, even for the last active copy
	}
	if !t.drive.Abort() && t.drive.Retired() {
		t.drive.Abandon()
	}
}

// failDrive is dropIfRedundant for a caller that knows only the drive.
func (m *Mirror) failDrive(d *drive.Drive, cause error) {
	online := m.onlineTargets()
	if index := slices.IndexFunc(online, func(t target) bool { return t.drive == d }); index >= 0 {
		m.dropIfRedundant(online[index], cause)
	}
}

// CheckPresence fails the copies whose disks have been pulled. It does no I/O.
func (m *Mirror) CheckPresence() {
	for _, t := range m.onlineTargets() {
		if err := t.drive.Removed(); err != nil {
			m.dropIfRedundant(t, err)
			t.drive.MarkFailing()
		}
	}
}

// noteWear counts a read that failed or gave wrong bytes. A worn copy stays in, since it
// may hold the only good copy of other blocks.
func (m *Mirror) noteWear(t target, offset int64, cause error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	c := t.copy
	if now := time.Now(); c.wear == 0 || now.Sub(c.wearSince) > wearPeriod {
		c.wear, c.wearSince = 0, now
	}
	c.Repairs++
	if c.wear++; c.wear <= wearLimit {
		m.Logger.Warn("read a bad range from another copy", "rewritten", !m.ReadOnly, "slot", c.slot, "member_offset", m.DataOffset+offset, "error", cause)
	} else if !c.worn {
		c.worn = true
		detail := fmt.Sprintf("more than %d bad reads in %v, the last: %v", wearLimit, wearPeriod, cause)
		m.Logger.Warn("a member is worn, and will be read last", "slot", c.slot, "disk", c.name, "reason", detail, "remedy", fmt.Sprintf("ssrd replace %d DISK", c.slot))
		m.Notify(Event{MemberWorn, c.slot, c.name, detail})
	}
}

// SetSlow notes whether a slot's member is much slower than its peers.
func (m *Mirror) SetSlow(slot int, slow bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.copyIn(slot).slow = slow
}
