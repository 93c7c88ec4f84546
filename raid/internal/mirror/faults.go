package mirror

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/membership"
)

// complaintPeriod spaces out what is said of a member that is failing.
const complaintPeriod = time.Minute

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

// owner is a drive's view of its mirror.
type owner struct {
	members *Members
	link    *membership.Link
}

// Fault implements drive.Owner.
func (o owner) Fault(_ *drive.Drive, err error) {
	if !errors.Is(err, blockdev.ErrWritesDropped) {
		o.members.fault(o.link, err)
		return
	}
	// The volume remembers, since this copy may have been replaced by the next flush.
	o.members.mirror.WritesDropped.Store(true)
	o.members.apply(func(c *membership.Column) { c.DroppedWrites(o.link, err.Error()) })
}

// HoldLimit implements drive.Owner. Only the last active copy is waited for. Any other is dropped
// here and now, so that of two which are cut off together, the second is the last.
func (o owner) HoldLimit(_ *drive.Drive, cause error) time.Duration {
	m := o.members.mirror
	if m.Closed == nil {
		return 0
	}
	if !m.view().IsLast(o.link) {
		o.members.fault(o.link, cause)
	}
	if !m.view().IsLast(o.link) {
		return 0
	}
	return m.HangTimeout
}

// fault drops a copy, unless it is the last active one.
func (ms *Members) fault(link *membership.Link, cause error) {
	// An online drive is retired once the volume has closed, under a repair that nobody waits for.
	if link.Retired() && !ms.view.Load().IsLast(link) {
		return
	}
	ms.apply(func(c *membership.Column) { c.Fault(link, cause.Error(), link.Lost() != nil) })
}

// distrust is fault for a drive that has been caught dropping writes.
func (ms *Members) distrust(d *drive.Drive, cause error) {
	for _, c := range ms.view.Load().Online {
		if c.Link.Drive == d {
			ms.apply(func(column *membership.Column) { column.Distrust(c.Link, cause.Error()) })
		}
	}
}

// watch starts the watchdog of a link that has come online.
func (m *Mirror) watch(link *membership.Link) {
	if m.Closed == nil {
		return
	}
	go link.Watch(m.HangTimeout, m.Closed, func(*drive.Drive) {
		m.Members.fault(link, fmt.Errorf("%s: no answer for %v", link.Info.Name, m.HangTimeout))
		if !m.Open() {
			link.Retire() // closing does not wait for ever, even for the last active copy
		}
		if link.Retired() || link.CanAbort() {
			link.NoteHang()
		}
		if !link.Abort() && link.Retired() {
			link.Abandon()
		}
	}, func() { m.dropUnreachable(link) })
}

// dropUnreachable needs an active copy that is in reach, and can record it. If none is, either may be the
// first to return, and no request has yet made one of them the last.
func (m *Mirror) dropUnreachable(link *membership.Link) {
	if slices.ContainsFunc(m.view().Active, func(c *membership.Copy) bool { return c.Link != link && c.Link.LinkState() == blockdev.LinkUp }) {
		m.Members.fault(link, blockdev.ErrDisconnected)
	}
}

func (m *Mirror) announce(news membership.News) {
	switch c := news.Copy; news.Kind {
	case membership.Dropped:
		m.Logger.Warn("member failed; serving from its mirror", "slot", c.Slot, "disk", c.Name, "reason", c.Problem)
		m.Notify(Event{MemberFailed, c.Slot, c.Name, c.Problem})
	case membership.Failing:
		now, last := time.Now(), m.complainedAt.Load()
		if (last == nil || now.Sub(*last) >= complaintPeriod) && m.complainedAt.CompareAndSwap(last, &now) {
			m.Logger.Error("a member is failing, and no mirror can stand in", "slot", c.Slot, "disk", c.Name, "error", c.Problem)
			m.Notify(Event{MemberFailed, c.Slot, c.Name, c.Problem + "; no mirror can stand in"})
		}
	case membership.TookOver:
		m.Logger.Info("a new member has taken over its slot", "slot", c.Slot, "disk", c.Name)
	}
}

// noteBadRead counts a read that failed or gave wrong bytes, and that another copy made good.
func (m *Mirror) noteBadRead(c *membership.Copy, offset int64, cause error) {
	c.Link.Repairs.Add(1)
	if !errors.Is(cause, drive.ErrShunned) && c.Link.NoteBadRead() {
		m.announceWorn(c, fmt.Sprintf("more than %d bad reads in %v, the last: %v", drive.WearLimit, drive.WearPeriod, cause))
	} else if !c.Link.Worn() {
		m.Logger.Warn("read a bad range from another copy", "rewritten", !m.ReadOnly, "slot", c.Slot, "member_offset", m.DataOffset+offset, "error", cause)
	}
}

func (m *Mirror) announceWorn(c *membership.Copy, detail string) {
	m.Logger.Warn("a member is worn, and will be read last", "slot", c.Slot, "disk", c.Name, "reason", detail, "remedy", fmt.Sprintf("ssrd replace %d DISK", c.Slot))
	m.Notify(Event{MemberWorn, c.Slot, c.Name, detail})
}
