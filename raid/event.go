package raid

import (
	"fmt"

	"ssrd/raid/internal/background"
)

// EventKind says what an Event is about.
type EventKind string

// The kinds of event.
const (
	// EventMemberFailed is also sent for a last good member that is failing, and stays in.
	EventMemberFailed EventKind = "member-failed"
	// EventMemberSlow is for a member that keeps taking several times as long as the others.
	EventMemberSlow EventKind = "member-slow"
	// EventMemberWorn is for a member that has had many bad reads. It stays in.
	EventMemberWorn      EventKind = "member-worn"
	EventMemberReturned  EventKind = "member-returned"
	EventRebuildFinished EventKind = "rebuild-finished"
	EventScrubFinished   EventKind = "scrub-finished"
	// EventRestripeFinished follows the growth of the volume.
	EventRestripeFinished EventKind = "restripe-finished"
	// EventBlocksLost is for blocks that were found to have no good copy.
	EventBlocksLost EventKind = "blocks-lost"
)

// Event is news for the operator.
type Event struct {
	Kind EventKind
	// Slot is -1 if the event is not about one member.
	Slot int
	// Disk is the member's name, and Detail a sentence for people.
	Disk, Detail string
}

// eventOf reports false for a task whose end is no news.
func eventOf(p background.Progress) (Event, bool) {
	switch {
	case p.Err != nil:
	case p.Kind == background.Rebuild:
		detail := fmt.Sprintf("%d bytes were brought up to date, and %d had no good copy", p.TotalBytes, p.UnreadableBytes)
		return Event{EventRebuildFinished, p.Slot, p.Disk, detail}, true
	case p.Kind == background.Scrub:
		detail := fmt.Sprintf("%d bytes were wrong, %d were repaired, and %d have no good copy", p.MismatchBytes, p.RepairedBytes, p.UnreadableBytes)
		return Event{EventScrubFinished, -1, "", detail}, true
	case p.Kind == background.Restripe:
		return Event{EventRestripeFinished, -1, "", fmt.Sprintf("the data is on all members, and the volume has %d bytes", p.TotalBytes)}, true
	}
	return Event{}, false
}
