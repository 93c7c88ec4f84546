package membership

import (
	"fmt"
	"slices"

	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/metadata"
)

// Column is the state of one column's copies. It is for one goroutine at a time.
type Column struct {
	// Bitmaps are all nil in a volume that keeps no metadata.
	Bitmaps Bitmaps
	Formers Formers

	records *metadata.Writer
	slots   []*Copy
	extra   *Copy // a successor or former member, or nil
	news    []News
}

// News is something for the operator to hear of.
type News struct {
	Kind NewsKind
	Copy Copy
}

// NewsKind says what has happened to a copy.
type NewsKind uint8

// The kinds of news.
const (
	Dropped NewsKind = iota
	// Failing is for the last active copy, which stays in.
	Failing
	TookOver
)

// New returns a column of members, of which at least one in a slot is active.
func New(records *metadata.Writer, members []Member, keepsBitmaps bool) *Column {
	c := &Column{records: records}
	for _, m := range members {
		added := &Copy{
			Slot: m.Slot, Role: m.Role, Name: m.Disk.Name, Problem: m.Problem,
			State: stateOf(m.Record.State, m.Disk.Link != nil), seat: records.AddSeat(m.Slot, m.Role, m.Record),
		}
		if m.Role == metadata.InSlot {
			c.slots = append(c.slots, added)
		} else {
			c.extra = added
		}
		if m.Disk.Link != nil {
			added.connect(m.Disk)
		}
	}
	if keepsBitmaps {
		c.Bitmaps = loadBitmaps(records.Geometry(), members)
	}
	// Reads will show one member's side of the unsynced regions, which the other may lack.
	if c.Bitmaps.UnsyncedBytes(PairBitmap) > 0 {
		records.NoteWrite()
	}
	return c
}

// all lists the copies in the slots, and then the third.
func (c *Column) all() []*Copy {
	if c.extra == nil {
		return c.slots
	}
	return append(slices.Clip(c.slots), c.extra)
}

// place is where a slot's copy is kept.
func (c *Column) place(slot int) **Copy { return &c.slots[slot%len(c.slots)] }

// online returns the copy that gets its writes through a link, or nil.
func (c *Column) online(link *Link) *Copy {
	for _, found := range c.all() {
		if found.Link == link && found.State.Online() {
			return found
		}
	}
	return nil
}

func (c *Column) redundant(one *Copy) bool {
	return slices.ContainsFunc(c.slots, func(other *Copy) bool { return other != one && other.State == Active })
}

func (c *Column) fail(failed *Copy, state State, problem string) {
	failed.drop(state, problem)
	c.news = append(c.news, News{Dropped, *failed})
}

// TakeNews returns what has happened since the last call.
func (c *Column) TakeNews() (news []News) {
	news, c.news = c.news, nil
	return news
}

// Fault drops the copy behind a link, unless it is the last active one. So whoever sees a
// write fail need only ask whether that copy is still active.
func (c *Column) Fault(link *Link, problem string, lostWrites bool) {
	switch faulty := c.online(link); {
	case faulty == nil:
	case c.redundant(faulty):
		c.fail(faulty, Failed, problem)
	default:
		faulty.Problem = problem
		c.news = append(c.news, News{Failing, *faulty})
		// Checksums of writes that it has lost would make its older data look corrupt.
		if stale := c.Bitmaps[StaleBitmap]; stale != nil && lostWrites {
			stale.SpoilDirty()
		}
	}
}

// DroppedWrites follows an absence in which a copy may have lost writes that will be repeated. It
// drops that copy unless it is the last active one. Its checksums, and whoever is being rebuilt from
// it, may have those writes, so all that is dirty needs a sync.
func (c *Column) DroppedWrites(link *Link, problem string) {
	switch faulty := c.online(link); {
	case faulty == nil:
	case c.redundant(faulty):
		c.fail(faulty, Failed, problem)
	default:
		for _, which := range c.View().Served {
			c.Bitmaps[which].SpoilDirty()
		}
	}
}

// Distrust is Fault for a copy that has dropped writes. Its bitmaps may lack some too, so it is
// taken to lack everything.
func (c *Column) Distrust(link *Link, problem string) {
	if liar := c.online(link); liar != nil && c.redundant(liar) && c.Bitmaps[liar.Bitmap()] != nil {
		c.records.NoteWrite()
		c.Bitmaps[liar.Bitmap()].SpoilAll()
		liar.seat.Distrust()
	}
	c.Fault(link, problem, false)
}

// Remove keeps a slot's member out until it is installed again, even if it is out already.
func (c *Column) Remove(slot int, reason string) error {
	switch removed := *c.place(slot); {
	case !c.redundant(removed):
		return fmt.Errorf("slot %d (%s) is the last good member of its pair; rebuild slot %d first", slot, removed.Name, slot^1)
	case removed.State.Online():
		c.fail(removed, Removed, reason)
	default:
		removed.drop(Removed, removed.Problem)
	}
	return nil
}

// Rename follows a disk that was pulled, and has come back under another name.
func (c *Column) Rename(link *Link, name string) {
	if renamed := c.online(link); renamed != nil {
		renamed.Name = name
	}
}

// EditLost changes the blocks that an online copy lacks. It reports false, and changes nothing,
// if those would be more than maxRanges.
func (c *Column) EditLost(link *Link, maxRanges int, edit func(blockset.Set) blockset.Set) bool {
	lacking := c.online(link)
	if lacking == nil {
		return true
	}
	lost := edit(lacking.Lost)
	if len(lost) <= maxRanges && !slices.Equal(lost, lacking.Lost) {
		lacking.Lost = lost
		lacking.seat.SetLost(lost)
	}
	return len(lost) <= maxRanges
}

// Confirm moves the copies that are being rebuilt to Confirming. What they were given must be
// durable. It reports false if there is more to do.
func (c *Column) Confirm() bool {
	if view := c.View(); view.UnsyncedBytes() > 0 {
		return false
	}
	for _, rebuilt := range c.all() {
		if rebuilt.State == Rebuilding {
			var ok bool
			if rebuilt.joined, ok = rebuilt.seat.Activate(); !ok {
				return false
			}
			rebuilt.State.move(Confirming)
		}
	}
	return true
}

// RoundStored makes a Confirming copy Active once both superblock copies of every online
// member say that it is. Copies that have lost writes, and stayed in as the last, can then go.
func (c *Column) RoundStored(generation uint64, lostWrites func(*Link) bool) {
	for _, confirmed := range c.all() {
		if confirmed.State != Confirming || generation <= confirmed.joined {
			continue
		}
		if confirmed.State.move(Active); confirmed == c.extra {
			c.handOver(confirmed)
		}
		for _, source := range c.all() {
			if source != confirmed && source.State.Online() && lostWrites(source.Link) {
				c.fail(source, Failed, source.Problem)
			}
		}
	}
}

// handOver gives a successor its slot, so the third copy is never active.
func (c *Column) handOver(successor *Copy) {
	place := c.place(successor.Slot)
	former := *place
	// An active member was flushed whenever the second bitmap was swept. For any other, that
	// bitmap must first take in what it has missed, and be stored.
	recordedRole := metadata.Donor
	if former.State != Active {
		c.Bitmaps[ExtraBitmap].Include(c.Bitmaps[PairBitmap])
		recordedRole, former.unrecordedDonor = metadata.Former, true
	}
	successor.seat.Succeed(former.seat, recordedRole)
	successor.Role, former.Role = metadata.InSlot, metadata.Donor
	*place, c.extra = successor, former
	if former.State.Online() {
		former.drop(Removed, "replaced by "+successor.Name)
	}
	c.news = append(c.news, News{TookOver, *successor})
}
