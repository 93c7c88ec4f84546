package superblock

import (
	"errors"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/layout"
)

// Restripe is an addition of members that is under way. The Geometry that has it is the one that it leads
// to. The zero value is none.
type Restripe struct {
	// FromBytes is the size of the volume until the end, and MovedBytes the watermark.
	FromBytes, MovedBytes int64
	FromMembers           uint32
	Paused                bool
	_                     [3]byte
}

const restripeSectionBytes = sectionHeaderBytes + 24

// Restriping reports whether some of the data may still be striped over fewer members.
func (g Geometry) Restriping() bool { return g.Restripe != Restripe{} }

// ServedBytes is the size that clients see.
func (g Geometry) ServedBytes() int64 {
	if g.Restriping() {
		return g.Restripe.FromBytes
	}
	return g.VolumeBytes
}

// Striping says where each byte of the volume is now.
func (g Geometry) Striping() layout.Striping {
	if !g.Restriping() {
		return layout.Settled(g.Layout())
	}
	from := layout.Layout{ChunkBytes: g.ChunkBytes, Columns: int(g.Restripe.FromMembers) / g.Mirrors}
	return layout.Striping{From: from, To: g.Layout(), MovedBytes: g.Restripe.MovedBytes, FromBytes: g.Restripe.FromBytes}
}

// Widened begins a restripe over more members. Their data keeps its length, so all else stays in its place.
func (g Geometry) Widened(members int) Geometry {
	to := g
	to.Members, to.VolumeBytes = members, g.ColumnBytes()*int64(members/g.Mirrors)
	first := layout.Begin(g.Layout(), to.Layout(), g.VolumeBytes)
	to.Restripe = Restripe{FromBytes: g.VolumeBytes, MovedBytes: first.MovedBytes, FromMembers: uint32(g.Members)}
	return to
}

// IsUnusedNewcomer reports whether the member was being added, and knows of no data that has been moved.
func (s *Superblock) IsUnusedNewcomer() bool {
	now := s.Striping()
	return s.Restriping() && s.Slot >= int(s.Restripe.FromMembers) && now == layout.Begin(now.From, now.To, now.FromBytes)
}

func (s *Superblock) decodeRestripe(r Restripe) error {
	from := int(r.FromMembers)
	if from < 2 || from >= s.Members || from%s.Mirrors != 0 || r.FromBytes <= 0 || r.FromBytes >= s.VolumeBytes || (r.FromBytes|r.MovedBytes)%blockdev.BlockBytes != 0 {
		return errors.New("impossible restripe")
	}
	before := s.Geometry
	before.Members, before.VolumeBytes = from, r.FromBytes
	if first := before.Widened(s.Members); first.VolumeBytes != s.VolumeBytes || r.MovedBytes < first.Restripe.MovedBytes || r.MovedBytes > s.VolumeBytes {
		return errors.New("impossible watermark")
	}
	s.Restripe = r
	return nil
}
