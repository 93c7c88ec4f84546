package raid

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// Grow enlarges the volume while it serves, to sizeBytes, or with 0 to all that its members
// have room for. Member files are extended to a given size. The array must be clean. After a
// power cut it has either size, and all its data.
func (v *Volume) Grow(sizeBytes int64) error {
	defer v.roster.takeTurn()()
	if err := v.roster.checkSlot(0); err != nil {
		return err
	}
	if v.striping.Load().Moving() {
		if sizeBytes == v.sizeBytes.Load() {
			return nil
		}
		return errRestriping("grow the volume")
	}
	// An earlier call may have failed after it had switched to its geometry.
	if v.metadata.Geometry().VolumeBytes != v.sizeBytes.Load() {
		if err := finishGrowth(v); err != nil || sizeBytes == 0 {
			return err
		}
	}
	g := growth{volume: v, from: v.metadata.Geometry()}
	if err := g.run(sizeBytes); err != nil {
		return err
	}
	return finishGrowth(v)
}

// finishGrowth lets clients use the new space, once every superblock has it.
func finishGrowth(v *Volume) error {
	if err := mirror.Each(v.mirrors(), func(m *mirror.Mirror) error { return m.Growth.Finish() }); err != nil {
		return err
	}
	if err := zeroOldMetadata(v); err != nil {
		return fmt.Errorf("zero the start of the new space: %w", err)
	}
	v.sizeBytes.Store(v.metadata.Geometry().VolumeBytes)
	for _, m := range v.mirrors() {
		v.background.Sync(m)
	}
	return nil
}

// zeroOldMetadata clears the part of the new space that lay between the members' data and their
// ends, where the checksum table and the backup superblock were. The rest is left as it is, like
// the space of a new array.
func zeroOldMetadata(v *Volume) error {
	grown := v.metadata.Geometry()
	old := grown
	if old.VolumeBytes = v.sizeBytes.Load(); old == grown || grown.Format == 1 {
		return nil
	}
	columnEnd := old.ColumnBytes() + old.TableBytes() + largestMarginBytes + superblock.TailBytes + old.ChunkBytes
	end := min(grown.VolumeBytes, (columnEnd/old.ChunkBytes+1)*grown.Layout().RowBytes())
	done := blockdev.NewWaiter()
	v.newOperation(&blockdev.Request{Op: blockdev.OpZero, FUA: true, Offset: old.VolumeBytes, Length: end - old.VolumeBytes, Completion: done}).startWrite()
	v.Kick()
	return <-done
}

// growth is one call of Grow.
type growth struct {
	volume   *Volume
	from, to superblock.Geometry
	// memberBytes is by slot.
	memberBytes map[int]int64
}

func (g *growth) run(sizeBytes int64) error {
	v := g.volume
	status := v.Status()
	switch {
	case !v.metadata.Persistent():
		return errors.New("a volume without metadata cannot grow")
	case sizeBytes < 0 || sizeBytes > superblock.MaxVolumeBytes:
		return fmt.Errorf("the size must be positive and at most 1 EiB, not %d bytes", sizeBytes)
	case sizeBytes != 0 && blockdev.RoundUp(sizeBytes) < g.from.VolumeBytes:
		return fmt.Errorf("the volume has %s, and cannot shrink", bytesize.Format(g.from.VolumeBytes))
	case blockdev.RoundUp(sizeBytes) == g.from.VolumeBytes:
		return nil
	case status.State != StateClean:
		return fmt.Errorf("the array is %s; grow it once it is clean", status.State)
	case status.isScrubbing():
		return errScrubbing
	}
	if err := g.plan(blockdev.RoundUp(sizeBytes)); err != nil {
		return err
	}
	err := g.prepare()
	if err == nil {
		err = g.switchGeometry()
	}
	for _, m := range v.mirrors() {
		if table := m.Table; err != nil && table != nil {
			table.Upkeep.EndMove(g.from)
		}
	}
	return err
}

func (g *growth) plan(volumeBytes int64) error {
	if err := g.measure(0); err != nil {
		return err
	}
	if volumeBytes == 0 {
		smallest := slices.Min(slices.Collect(maps.Values(g.memberBytes)))
		if volumeBytes = roomyVolumeBytes(g.from, smallest, g.from.Table != superblock.Table{}); volumeBytes <= g.from.VolumeBytes {
			return fmt.Errorf("there is no room to grow: the smallest member has %s. Enlarge or replace every member first, or for files pass --size", bytesize.Format(smallest))
		}
	}
	roomBytes := int64(math.MaxInt64)
	for _, c := range g.volume.roster.members() {
		if !isFile(c.Name) {
			roomBytes = min(roomBytes, g.memberBytes[c.Slot])
		}
	}
	g.to = g.from.Grown(volumeBytes, roomBytes)
	if g.volume.config.regionBytes == 0 {
		g.to.RegionBytes = max(g.to.RegionBytes, bitmap.RegionBytes(g.to.ColumnBytes()))
	}
	if end := g.from.MemberBytes(); g.to.Table != g.from.Table && g.to.Table.Offset < end {
		least := (end - superblock.DataOffset - g.from.ColumnBytes() + g.from.ChunkBytes) * int64(g.from.Layout().Columns)
		return fmt.Errorf("the checksum table must move clear of where it is, so grow by %s or more", bytesize.Format(least))
	}
	for _, c := range g.volume.roster.members() {
		if size := g.memberBytes[c.Slot]; size < g.to.MemberBytes() && !isFile(c.Name) {
			return fmt.Errorf("%s (slot %d) has %s, and would need %s; enlarge it, or swap it for a larger disk with ssrd replace",
				c.Name, c.Slot, bytesize.Format(size), bytesize.Format(g.to.MemberBytes()))
		}
	}
	return g.measure(g.to.RoomyBytes())
}

// measure learns the members' sizes, after extending files that are too short for the plan.
func (g *growth) measure(fileBytes int64) error {
	before := g.memberBytes
	g.memberBytes = map[int]int64{}
	for _, c := range g.volume.roster.members() {
		if size, known := before[c.Slot]; known && (!isFile(c.Name) || size >= g.to.MemberBytes()) {
			g.memberBytes[c.Slot] = size
			continue
		}
		size, err := inspect.Within(g.volume.config.HangTimeout, func() (int64, error) { return c.Link.Grow(fileBytes) })
		if err != nil {
			return fmt.Errorf("measure %s (slot %d): %w", c.Name, c.Slot, err)
		}
		g.memberBytes[c.Slot] = size
	}
	return nil
}

// prepare clears the space that is to become data: the backup superblocks move first, and
// then the checksum table. Either geometry is then right for the members.
func (g *growth) prepare() error {
	v := g.volume
	for _, m := range v.mirrors() {
		if err := m.Members.ForgetExtra(false); err != nil {
			return err
		}
		m.Growth.MoveBackups(g.to, g.memberBytes)
	}
	if err := v.metadata.Commit(); err != nil {
		return err
	}
	if err := mirror.Each(v.mirrors(), func(m *mirror.Mirror) error { return m.Growth.MoveTable(g.to) }); err != nil {
		return err
	}
	return g.sweep() // so that little is left for the pause
}

func (g *growth) sweep() error {
	if err := g.volume.metadata.Commit(); err != nil {
		return err
	}
	return mirror.Each(g.volume.mirrors(), func(m *mirror.Mirror) error { return m.Sweeper.Empty(m.Open) })
}

// switchGeometry pauses writes, since the bitmaps may change their scale.
func (g *growth) switchGeometry() error {
	v := g.volume
	defer v.writes.pause()()
	if err := g.sweep(); err != nil {
		return err
	}
	decisions := make([]func(grown bool), len(v.mirrors()))
	err := mirror.Each(v.mirrors(), func(m *mirror.Mirror) (err error) {
		decisions[m.Column], err = m.Growth.Begin(g.to)
		return err
	})
	if err == nil {
		v.metadata.NoteWrite()
		v.metadata.Update(func(s *superblock.Superblock) {
			s.Geometry, s.FirstVolumeBytes = g.to, cmp.Or(s.FirstVolumeBytes, g.from.VolumeBytes)
		})
	}
	for _, decided := range decisions {
		if decided != nil {
			decided(err == nil)
		}
	}
	return err
}
