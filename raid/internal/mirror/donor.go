package mirror

import (
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// maxDonors bounds the former members whose names, and whose regions, a mirror keeps in memory.
const maxDonors = 8

// forgottenMember is a former member for which the disks have no bitmap any more. What it
// misses is tracked in memory, so it stays a donor until the volume closes or grows.
type forgottenMember struct {
	record  superblock.Slot
	unnamed bool // it was absent at the start
	missed  *bitmap.Map
}

// trackInMemory takes over from a copy's bitmap, before that gets another meaning. The caller
// holds mu.
func (m *Mirror) trackInMemory(c *memberCopy) {
	m.addDonorName(c.name)
	if c.role == metadata.Former || m.bitmaps[c.bitmap()] == nil {
		return
	}
	f := forgottenMember{record: c.seat.Record(), unnamed: c.drive == nil, missed: m.bitmaps[c.bitmap()].Missed()}
	m.forgotten = append(m.forgotten[max(0, len(m.forgotten)+1-maxDonors):], f)
}

// AddDonorName names a former member, whose blocks count where they match their checksums.
func (m *Mirror) AddDonorName(name string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.addDonorName(name)
}

// addDonorName is AddDonorName for a caller that holds mu.
func (m *Mirror) addDonorName(name string) {
	if name != "" && !slices.Contains(m.donors, name) {
		m.donors = append(m.donors[max(0, len(m.donors)+1-maxDonors):], name)
	}
}

// OfferDonor names a former member, and calls for a new try at the lost blocks.
func (m *Mirror) OfferDonor(name string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.addDonorName(name)
	m.retryLost = true
}

// donorNames lists the disks that are not online, but may hold a block that no online copy
// has. One that still holds requests hangs, so it is not asked.
func (m *Mirror) donorNames() []string {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.Closed == nil {
		return nil
	}
	names := slices.Clone(m.donors)
	for _, c := range m.all() {
		names = slices.DeleteFunc(names, func(name string) bool { return name == c.name })
		if !c.state.Online() && c.name != "" && (c.drive == nil || c.drive.Backlog() == 0) {
			names = append(names, c.name)
		}
	}
	slices.Reverse(names) // the most recent first
	if slices.ContainsFunc(m.all(), func(c *memberCopy) bool { return c.drive == nil }) ||
		slices.ContainsFunc(m.forgotten, func(f forgottenMember) bool { return f.unnamed }) {
		for _, name := range m.Absent {
			if !slices.Contains(names, name) && !slices.ContainsFunc(m.online, func(t target) bool { return t.copy.name == name }) {
				names = append(names, name)
			}
		}
	}
	return names
}

// unchangedSince reports whether a disk is a member that left, and a range has not been
// written since.
func (m *Mirror) unchangedSince(d *inspect.Disk, offset, length int64) bool {
	ours, found := m.Metadata.Account(), d.Superblock
	if found.Geometry != ours.Geometry || found.Generation > ours.Generation+1 || assembly.Compare(found, ours, d.CopyDamaged) != assembly.Contained {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	record, b := m.missedBy(found.Member)
	return b != nil && d.MayHaveStored(record.Seen) && b.Clean(offset, length) &&
		!b.Marks(d.Bitmaps[pairBitmap], offset, length) && (!found.IsExtra() || !b.Marks(d.Bitmaps[extraBitmap], offset, length))
}

// missedBy returns the bitmap of what a member that is out has missed, or nil if there is none.
// The caller holds mu.
func (m *Mirror) missedBy(member superblock.UUID) (superblock.Slot, *bitmap.Map) {
	for _, c := range m.all() {
		if record := c.seat.Record(); record.Member == member && !c.state.Online() && c.role != metadata.Former {
			return record, m.bitmaps[c.bitmap()]
		}
	}
	for _, f := range m.forgotten {
		if f.record.Member == member {
			return f.record, f.missed
		}
	}
	return superblock.Slot{}, nil
}

// askDonors fills what it can of the window's gaps from disks that are not online. They
// are opened only to be read, and with no lock.
func (w *window) askDonors() {
	m := w.mirror
	for _, name := range m.donorNames() {
		if !w.hasGaps() {
			return
		}
		disks, err := m.DonorOpener.Open([]string{name})
		if err != nil {
			continue
		}
		if d := disks[0]; d.HoldsArray() && d.Identity == m.Metadata.Identity() && d.Slot/m.Width == m.Column {
			w.takeFrom(d)
		}
		inspect.CloseAll(disks)
	}
}

func (w *window) takeFrom(d *inspect.Disk) {
	m, device := w.mirror, d.Device
	unchanged := m.unchangedSince(d, w.offset, w.length)
	for i, good := range w.good {
		at := w.offsetOf(i)
		if good != nil || d.Lost.Overlaps(at, blockdev.BlockBytes) || !unchanged && !w.verifiable(i) {
			continue
		}
		block := blockdev.AlignedBuffer(blockdev.BlockBytes)
		readErr, hangErr := inspect.Within(m.HangTimeout, func() (error, error) { return blockdev.ReadAt(device, block, m.DataOffset+at), nil })
		if hangErr != nil {
			return
		}
		if readErr == nil && (!w.verifiable(i) || checksum.Of(block) == w.want[i]) {
			w.good[i] = block
		}
	}
}
