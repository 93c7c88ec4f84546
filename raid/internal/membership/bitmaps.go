package membership

import (
	"slices"

	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// Bitmap names one of a column's bitmaps.
type Bitmap uint8

// The bitmaps, in their order on the disks. A write sets its bit in each first.
const (
	// PairBitmap is clear where the copies in the slots durably hold the same bytes.
	PairBitmap Bitmap = iota
	// ExtraBitmap is clear where the third copy durably holds the current bytes.
	ExtraBitmap
	// StaleBitmap is clear where the checksums are durably right, in the table or its log.
	StaleBitmap
)

// Bitmaps has nil for those that a column does not need.
type Bitmaps [superblock.BitmapCount]*bitmap.Map

func newBitmap(g superblock.Geometry) *bitmap.Map { return bitmap.New(g.ColumnBytes(), g.RegionBytes) }

// UnsyncedBytes is how much a bitmap, if there is one, calls for a sync of.
func (b *Bitmaps) UnsyncedBytes(which Bitmap) int64 {
	if b[which] == nil {
		return 0
	}
	return b[which].Unsynced().Bytes
}

// BeginWrite sets a range's bits. It reports false if the write must wait until the bitmaps have
// been stored. EndWrite must follow on the bitmaps returned, which a Change may have replaced.
func (c *Column) BeginWrite(offset, length int64) (held Bitmaps, marked bool) {
	marked = true
	for _, b := range c.Bitmaps {
		marked = (b == nil || b.BeginWrite(offset, length)) && marked
	}
	for _, t := range c.Formers.tracked {
		t.missed.Spoil(offset, length)
	}
	return c.Bitmaps, marked
}

// EndWrite balances BeginWrite.
func (b *Bitmaps) EndWrite(offset, length int64) {
	for _, m := range b {
		if m != nil {
			m.EndWrite(offset, length)
		}
	}
}

// WriteFailed follows a write that failed on the last active copy. Another may have taken it.
func (b *Bitmaps) WriteFailed(offset, length int64) {
	for _, m := range b[:StaleBitmap] {
		if m != nil {
			m.Spoil(offset, length)
		}
	}
}

// Images fills block with what the disks should hold, and returns the part that is in use.
func (b *Bitmaps) Images(block []byte) (start, end int) {
	start = len(block)
	for i, m := range b {
		if m != nil {
			start, end = min(start, i*bitmap.Bytes), (i+1)*bitmap.Bytes
			m.Image(block[i*bitmap.Bytes : end])
		}
	}
	return start, end
}

// Stored records that the online copies durably hold a block from Images.
func (b *Bitmaps) Stored(block []byte) {
	for i, m := range b {
		if m != nil {
			m.Stored(block[i*bitmap.Bytes:])
		}
	}
}

// loadBitmaps joins the images that the members brought. Each bit was set on every online
// copy before its write, so any readable image will do.
func loadBitmaps(g superblock.Geometry, members []Member) (b Bitmaps) {
	hasExtra := slices.ContainsFunc(members, func(m Member) bool { return m.Role == metadata.Successor || m.Role == metadata.Donor })
	for which, needed := range []bool{PairBitmap: g.Mirrors > 1, ExtraBitmap: hasExtra, StaleBitmap: g.Table != superblock.Table{}} {
		if needed {
			b[which] = newBitmap(g)
			b.mergeActive(Bitmap(which), members)
		}
	}
	for _, m := range members {
		switch which := (&Copy{Role: m.Role}).Bitmap(); {
		case b[which] == nil || m.Role == metadata.Former || m.Role == metadata.Donor:
		case m.FullSync || m.Record.Distrusted:
			b[which].SpoilAll()
		case m.Record.State == superblock.Rebuilding && m.Disk.Superblock != nil:
			b[which].Merge(m.Disk.Bitmaps[which])
		}
	}
	return b
}

func (b *Bitmaps) mergeActive(which Bitmap, members []Member) {
	known := false
	for _, m := range members {
		if image := m.Disk.Bitmaps[which]; m.Record.State == superblock.Active && image != nil {
			b[which].Merge(image)
			known = true
		}
	}
	if !known {
		b[which].SpoilAll()
	}
}
