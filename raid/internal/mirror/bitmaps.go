package mirror

import (
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// The bitmaps of a mirror, in their order on the disks. A write sets its bit in each first.
const (
	// pairBitmap is clear where the copies in the slots durably hold the same bytes.
	pairBitmap = iota
	// extraBitmap is clear where the third copy durably holds the current bytes.
	extraBitmap
	// staleBitmap is clear where the checksum table is durably right.
	staleBitmap
)

// bitmaps has nil for those that a mirror does not need. It is guarded by Mirror.mu.
type bitmaps [superblock.BitmapCount]*bitmap.Map

func newBitmap(g superblock.Geometry) *bitmap.Map { return bitmap.New(g.ColumnBytes(), g.RegionBytes) }

// inSync reports whether a bitmap, if there is one, has nothing to sync in a range.
func (b *bitmaps) inSync(which int, offset, length int64) bool {
	return b[which] == nil || b[which].InSync(offset, length)
}

func (b *bitmaps) unsyncedBytes(which int) int64 {
	if b[which] == nil {
		return 0
	}
	return b[which].UnsyncedBytes()
}

// beginWrite reports false if the write must wait until the bitmaps have been stored.
func (b *bitmaps) beginWrite(offset, length int64) (marked bool) {
	marked = true
	for _, m := range b {
		marked = (m == nil || m.BeginWrite(offset, length)) && marked
	}
	return marked
}

func (b *bitmaps) endWrite(offset, length int64) {
	for _, m := range b {
		if m != nil {
			m.EndWrite(offset, length)
		}
	}
}

// mergeMissed marks what a member that was away lacks, by its own account. Its table may
// lack the checksums of whatever it had down as stale.
func (b *bitmaps) mergeMissed(which int, disk Disk) {
	b[which].Merge(disk.Bitmaps[which])
	if b[staleBitmap] != nil {
		b[which].Merge(disk.Bitmaps[staleBitmap])
	}
}

// loadBitmaps joins the images that the members brought. Each bit was set on every online
// copy before its write, so any readable image will do.
func loadBitmaps(g superblock.Geometry, members []Member) (b bitmaps) {
	hasExtra := slices.ContainsFunc(members, func(m Member) bool { return m.Role == metadata.Successor || m.Role == metadata.Donor })
	for which, needed := range []bool{pairBitmap: g.Mirrors > 1, extraBitmap: hasExtra, staleBitmap: g.Table != superblock.Table{}} {
		if needed {
			b[which] = newBitmap(g)
			b.mergeActive(which, members)
		}
	}
	for _, m := range members {
		which := pairBitmap
		if m.Role != metadata.InSlot {
			which = extraBitmap
		}
		switch {
		case b[which] == nil || m.Role == metadata.Former || m.Role == metadata.Donor:
		case m.FullSync:
			b[which].SpoilAll()
		case m.Record.State == superblock.Rebuilding && m.Disk.Superblock != nil:
			b.mergeMissed(which, m.Disk)
		}
	}
	return b
}

func (b *bitmaps) mergeActive(which int, members []Member) {
	known := false
	for _, m := range members {
		if m.Record.State != superblock.Active {
			continue
		}
		if image := m.Disk.Bitmaps[which]; image != nil {
			b[which].Merge(image)
			known = true
		}
	}
	if !known {
		b[which].SpoilAll()
	}
}

// StoreBitmaps makes the bitmaps durable on the online copies.
func (m *Mirror) StoreBitmaps() error {
	if err := m.FinishGrowth(); err != nil {
		return err
	}
	return m.storeBitmaps(false)
}

// StoreFirstBitmaps is StoreBitmaps for a start. A member that was away may have the only
// record of the checksums that it lacks, so that is safe on the others before it is overwritten.
func (m *Mirror) StoreFirstBitmaps() error {
	if drives, active := m.onlineDrives(); m.table != nil && active < len(drives) {
		if err := m.storeBitmaps(true); err != nil {
			return err
		}
	}
	return m.storeBitmaps(false)
}

// storeBitmaps shares its run with other callers, so activeOnly is for when there are none.
func (m *Mirror) storeBitmaps(activeOnly bool) error {
	return m.bitmapWrites.Do(func() error {
		images := blockdev.AlignedBuffer(superblock.BitmapCount * bitmap.Bytes)
		start, end := len(images), 0
		m.mu.Lock()
		maps, targets := m.bitmaps, m.online
		if activeOnly {
			targets = targets[:m.activeCount]
		}
		for i, b := range maps {
			if b != nil {
				start, end = min(start, i*bitmap.Bytes), (i+1)*bitmap.Bytes
				b.Image(images[i*bitmap.Bytes : end])
			}
		}
		m.mu.Unlock()
		if end == 0 {
			return nil
		}
		_, err := m.broadcast(targets, func(d *drive.Drive) <-chan error {
			return d.WriteDurably(images[start:end], superblock.BitmapOffset+int64(start))
		})
		if err != nil {
			return fmt.Errorf("write bitmap: %w", err)
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		for i, b := range maps {
			if b != nil {
				b.Stored(images[i*bitmap.Bytes:])
			}
		}
		return nil
	})
}

// served reports whether all the copies that a bitmap speaks of are online. The caller
// holds mu.
func (m *Mirror) served(which int) bool {
	switch {
	case m.bitmaps[which] == nil:
		return false
	case which == pairBitmap:
		return !slices.ContainsFunc(m.copies, func(c *memberCopy) bool { return !c.state.Online() })
	case which == extraBitmap:
		return m.extra != nil && m.extra.state.Online()
	}
	return true
}
