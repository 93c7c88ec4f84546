package mirror

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/member"
	"ssrd/raid/internal/batch"
	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// Members runs a mirror's membership.Column, and does the I/O that it asks for. The Column's
// methods document the changes. Those that bring in a disk take over its device if they succeed.
// Changes must not overlap, except for Remove and RecordDonor.
type Members struct {
	mirror *Mirror
	view   atomic.Pointer[membership.View]
	// links are the online ones, and retired ones that still hold requests.
	links        atomic.Pointer[[]*membership.Link]
	bitmapWrites batch.Runner

	mu     sync.Mutex
	column *membership.Column
}

func (ms *Members) start(members []membership.Member) {
	m := ms.mirror
	for i := range members {
		if found := &members[i].Disk; found.Device != nil {
			*found = m.link(found.Disk)
			if !members[i].Added {
				noteEarlierConnection(*found)
			}
		}
	}
	ms.column = membership.New(m.Metadata, members, m.Closed != nil)
	ms.column.Formers.Limit = m.Limits.FormerMembers
	ms.links.Store(new([]*membership.Link))
	ms.apply(func(*membership.Column) {})
}

// apply runs one event, which must not block, and publishes what has come of it.
func (ms *Members) apply(event func(*membership.Column)) {
	ms.mu.Lock()
	event(ms.column)
	view, news := ms.column.View(), ms.column.TakeNews()
	known := *ms.links.Load()
	links := slices.DeleteFunc(slices.Clone(known), (*membership.Link).IsReleased)
	var joined []*membership.Link
	for _, c := range view.Online {
		if !slices.Contains(known, c.Link) {
			joined = append(joined, c.Link)
		}
	}
	ms.links.Store(new(append(links, joined...)))
	ms.view.Store(view)
	// After the view, so that whoever meets a retired drive knows that its copy no longer counts.
	for _, link := range links {
		if !view.IsOnline(link) && !link.Retired() {
			link.Retire()
			select {
			case ms.mirror.Dropped <- struct{}{}:
			default:
			}
		}
	}
	ms.mu.Unlock()
	for _, link := range joined {
		ms.mirror.watch(link)
	}
	for _, n := range news {
		ms.mirror.announce(n)
	}
}

// beginWrite and endWrite change nothing that a View shows, and are too frequent to make one.
func (ms *Members) beginWrite(offset, length int64) (held membership.Bitmaps, marked bool, view *membership.View) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	held, marked = ms.column.BeginWrite(offset, length)
	return held, marked, ms.view.Load()
}

func (ms *Members) endWrite(held *membership.Bitmaps, offset, length int64) {
	ms.mu.Lock()
	defer ms.mu.Unlock()
	held.EndWrite(offset, length)
}

// run takes a change through its steps, with their I/O outside the lock.
func (ms *Members) run(plan func(*membership.Column) membership.Change) (err error) {
	var change membership.Change
	ms.apply(func(c *membership.Column) { change = plan(c) })
	for _, step := range change {
		if step.Decide != nil {
			ms.apply(func(*membership.Column) { err = step.Decide() })
		}
		if err == nil && step.Then&membership.StoreBitmaps != 0 {
			err = ms.StoreBitmaps()
		}
		if err == nil && step.Then&membership.Commit != 0 {
			err = ms.mirror.Metadata.Commit()
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Remove keeps a slot's member out until it is installed again.
func (ms *Members) Remove(slot int, reason string) (err error) {
	ms.apply(func(c *membership.Column) { err = c.Remove(slot, reason) })
	return err
}

// Return lets a member that was out catch up: the slot's own, or else its successor.
func (ms *Members) Return(slot int, successor bool, disk inspect.Disk) error {
	linked := ms.mirror.link(disk)
	noteEarlierConnection(linked)
	for _, c := range ms.view.Load().Copies {
		if c.Link != nil && c.Record().Member == disk.Member {
			linked.Link.Succeed(c.Link.Drive)
		}
	}
	return ms.run(func(c *membership.Column) membership.Change { return c.Return(slot, successor, linked) })
}

// Rebuild puts a new member in a slot whose own is not active.
func (ms *Members) Rebuild(slot int, disk inspect.Disk, unlisted bool) error {
	linked := ms.mirror.link(disk)
	return ms.run(func(c *membership.Column) membership.Change { return c.Rebuild(slot, linked, unlisted) })
}

// Swap adds a successor for a slot's member.
func (ms *Members) Swap(slot int, disk inspect.Disk, unlisted bool) error {
	linked := ms.mirror.link(disk)
	return ms.run(func(c *membership.Column) membership.Change { return c.Swap(slot, linked, unlisted) })
}

// ForgetExtra takes the third copy off the record.
func (ms *Members) ForgetExtra(onlySuccessor bool) error {
	return ms.run(func(c *membership.Column) membership.Change { return c.ForgetExtra(onlySuccessor) })
}

// Reinstate gives a slot whose member is out back to its donor.
func (ms *Members) Reinstate(slot int) error {
	return ms.run(func(c *membership.Column) membership.Change { return c.Reinstate(slot) })
}

// RecordDonor follows a hand-over.
func (ms *Members) RecordDonor() error { return ms.run((*membership.Column).RecordDonor) }

// RoundStored takes each generation that every online member has stored.
func (ms *Members) RoundStored(generation uint64) {
	ms.apply(func(c *membership.Column) {
		c.RoundStored(generation, func(link *membership.Link) bool { return link.Lost() != nil })
	})
}

// Reattach gives an active copy, whose disk was pulled, the device as which that came back.
// It takes over the device if it reports true.
func (ms *Members) Reattach(link *membership.Link, disk inspect.Disk) bool {
	if !link.Reattach(disk.Device) {
		return false
	}
	ms.apply(func(c *membership.Column) { c.Rename(link, disk.Name) })
	return true
}

// NameDonor names a former member. With retry, it calls for a new try at the lost blocks.
func (ms *Members) NameDonor(name string, retry bool) {
	if ms.apply(func(c *membership.Column) { c.Formers.Name(name) }); retry {
		ms.mirror.retryLost.Store(true)
	}
}

// StoreBitmaps makes the bitmaps durable on the online copies.
func (ms *Members) StoreBitmaps() error {
	if err := ms.mirror.Growth.Finish(); err != nil {
		return err
	}
	return ms.storeBitmaps()
}

func (ms *Members) storeBitmaps() error {
	return ms.bitmapWrites.Do(func() error {
		images := blockdev.AlignedBuffer(superblock.BitmapCount * bitmap.Bytes)
		var bitmaps membership.Bitmaps
		var copies []*membership.Copy
		var start, end int
		ms.apply(func(c *membership.Column) {
			bitmaps, copies = c.Bitmaps, ms.view.Load().Online
			start, end = bitmaps.Images(images)
		})
		if end == 0 {
			return nil
		}
		_, err := ms.mirror.broadcast(copies, func(d *drive.Drive) <-chan error {
			return d.WriteDurably(images[start:end], superblock.BitmapOffset+int64(start))
		})
		if err != nil {
			return fmt.Errorf("write bitmap: %w", err)
		}
		ms.apply(func(*membership.Column) { bitmaps.Stored(images) })
		return nil
	})
}

// noteEarlierConnection is for a member that has served before. Its server may not have finished with that.
func noteEarlierConnection(d membership.Disk) {
	if d.HoldsArray() && member.IsURI(d.Name) {
		d.Link.NoteStrayWrites()
	}
}

// link prepares a disk for service. Nothing happens to it until a View has it online.
func (m *Mirror) link(disk inspect.Disk) membership.Disk {
	link := new(membership.Link)
	link.Drive = drive.New(disk.Device, &m.BusyDrives, owner{&m.Members, link})
	if m.Metadata.Persistent() {
		link.Distrust() // a process that was killed may have left writes in the disk's cache
	}
	rounds := metadata.Disk{Drive: link.Drive}
	if g := m.Metadata.Geometry(); disk.Superblock != nil {
		rounds.BackupOffset = g.BackupOffset(link.Info.SizeBytes)
		rounds.NextOffset = disk.NextOffset(rounds.BackupOffset)
		rounds.Label, rounds.StoredLabel = g.Label(link.Info), disk.Label
	}
	return membership.Disk{Disk: disk, Link: link, Rounds: rounds}
}
