package mirror

import (
	"errors"
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/arbiter"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
)

// donors finds blocks that no online copy has on disks that are not online. Those are opened
// only to be read, and with no lock.
type donors struct{ *window }

// ask fills what it can of the window's gaps.
func (s donors) ask() {
	s.each(func(d *inspect.Disk) bool {
		s.takeFrom(d)
		return s.hasGaps()
	})
}

// each opens the disks in turn, for as long as visit reports true.
func (s donors) each(visit func(*inspect.Disk) bool) {
	m := s.mirror
	for _, name := range s.names() {
		d := m.DonorOpener.OpenOne(name)
		goOn := !d.HoldsArray() || d.Identity != m.Metadata.Identity() || d.Slot/m.Width != m.Column || visit(d)
		if d.Close(); !goOn {
			return
		}
	}
}

// names lists the disks to ask, the most recent first. It leaves out those that hang.
func (s donors) names() (names []string) {
	m := s.mirror
	if m.Closed == nil {
		return nil
	}
	var view *membership.View
	var anyUnnamed bool
	m.Members.apply(func(c *membership.Column) {
		view, names, anyUnnamed = m.view(), slices.Clone(c.Formers.Names), c.Formers.AnyUnnamed()
	})
	for _, c := range view.Copies {
		names = slices.DeleteFunc(names, func(name string) bool { return name == c.Name })
		if !c.State.Online() && c.Name != "" && (c.Link == nil || fallsIdle(c.Link)) {
			names = append(names, c.Name)
		}
		anyUnnamed = anyUnnamed || c.Link == nil
	}
	slices.Reverse(names)
	for _, name := range m.Absent {
		if anyUnnamed && !slices.Contains(names, name) && !slices.ContainsFunc(view.Online, func(c *membership.Copy) bool { return c.Name == name }) {
			names = append(names, name)
		}
	}
	return names
}

// idlePatience is for the requests that a member still had when it was dropped a moment ago.
const idlePatience = time.Second

func fallsIdle(link *membership.Link) bool {
	if link.Backlog() > 0 && !link.HoldsAbandoned() {
		select {
		case <-link.Released():
		case <-time.After(idlePatience):
		}
	}
	return link.Backlog() == 0
}

// standing is Current if a disk is a member that left, and the window has not been written since.
func (s donors) standing(d *inspect.Disk) arbiter.Standing {
	ours, found, standing := s.mirror.Metadata.Account(), d.Superblock, arbiter.Behind
	if !found.SameRegions(ours.Geometry) || found.Generation > ours.Generation+1 || !assembly.IsAncestor(d.Found, ours) {
		return standing
	}
	s.mirror.Members.apply(func(c *membership.Column) {
		record, b := c.MissedBy(found.Member)
		if b == nil || !d.MayHaveStored(record.Seen) || !b.Clean(s.offset, s.length) {
			return
		}
		marks := func(which membership.Bitmap) bool { return b.Marks(d.Bitmaps[which], s.offset, s.length) }
		if !marks(membership.PairBitmap) && (!found.IsExtra() || !marks(membership.ExtraBitmap)) {
			standing = arbiter.Current
		}
	})
	return standing
}

func (s donors) takeFrom(d *inspect.Disk) {
	standing := s.standing(d)
	for index := range s.blocks {
		b, at := &s.blocks[index], s.offsetOf(index)
		if b.good != nil {
			continue
		}
		if b.donorStanding = standing; d.Lost.Overlaps(at, blockdev.BlockBytes) {
			b.donorStanding = arbiter.Behind
		}
		if b.donated = nil; !s.evidence(index).MayWin(b.donorStanding) {
			continue
		}
		var err error
		if b.donated, err = s.read(d, at); errors.Is(err, errDonorHangs) {
			return
		}
		s.decide(index)
	}
}

var errDonorHangs = errors.New("the disk does not answer")

func (s donors) read(d *inspect.Disk, offset int64) ([]byte, error) {
	m, device, content := s.mirror, d.Device, blockdev.AlignedBuffer(blockdev.BlockBytes)
	readErr, hangErr := inspect.Within(m.HangTimeout, func() (error, error) { return blockdev.ReadAt(device, content, m.DataOffset+offset), nil })
	switch {
	case hangErr != nil:
		return nil, errDonorHangs
	case readErr != nil:
		return nil, readErr
	}
	return content, nil
}
