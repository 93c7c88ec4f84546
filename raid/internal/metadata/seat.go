package metadata

import (
	"slices"

	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/superblock"
)

// Role says whether a member has a slot, or is its column's third.
type Role uint8

// The roles of a member.
const (
	InSlot Role = iota
	// Successor will take the slot once it is complete.
	Successor
	// Former had the slot. It is kept on record, since it may hold what no other copy does.
	Former
	// Donor is a Former member for which the second bitmap covers all that it lacks.
	Donor
)

// Disk is an online member, as far as rounds need it.
type Disk struct {
	Drive *drive.Drive
	// NextOffset is superblock.PrimaryOffset or BackupOffset, in turn.
	NextOffset, BackupOffset int64
	// Label is written unless it is StoredLabel.
	Label, StoredLabel probe.Label
}

// Seat is one member's record in the superblocks. Changes to it are durable after the
// Writer's next Commit.
type Seat struct {
	writer *Writer
	slot   int

	// The rest is guarded by writer.mu.
	role   Role
	record superblock.Slot
	lost   blockset.Set
	disk   Disk // zero unless online
	stored bool // a complete round has reached it since it was connected, or its label changed
	// storedBehind is set while a complete round has the member down as Behind.
	storedBehind bool
}

// AddSeat adds a member's record. One beyond the last slot is staged: rounds leave it out until the
// geometry has its slot, so that new members join in one step.
func (w *Writer) AddSeat(slot int, role Role, record superblock.Slot) *Seat {
	w.mu.Lock()
	defer w.mu.Unlock()
	s := &Seat{writer: w, slot: slot, role: role, record: record}
	w.seats = append(w.seats, s)
	return s
}

// isStaged needs writer.mu.
func (s *Seat) isStaged() bool { return s.slot >= s.writer.shared.Members }

// DropStaged forgets the seats of members that are not to join after all.
func (w *Writer) DropStaged() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.seats = slices.DeleteFunc(w.seats, (*Seat).isStaged)
}

// HasRoomForExtra reports whether one more column may have a third member.
func (w *Writer) HasRoomForExtra() bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return len(w.seats) < w.shared.Members+superblock.MaxExtras
}

func (s *Seat) noteStored(write superblockWrite, generation uint64) {
	s.record.Seen, s.stored = generation, s.disk.Label == write.disk.Label
	if write.label != nil {
		s.disk.StoredLabel = write.disk.Label
	}
	if s.disk.BackupOffset != write.disk.BackupOffset || write.disk.NextOffset == superblock.PrimaryOffset {
		s.disk.NextOffset = s.disk.BackupOffset
	} else {
		s.disk.NextOffset = superblock.PrimaryOffset
	}
}

func (s *Seat) outButNotBehind() bool { return s.record.State != superblock.Active && !s.record.Behind }

func (s *Seat) update(change func()) {
	s.writer.mu.Lock()
	defer s.writer.mu.Unlock()
	change()
	s.writer.changed()
}

// Record is what the next round will say of the member.
func (s *Seat) Record() superblock.Slot {
	s.writer.mu.Lock()
	defer s.writer.mu.Unlock()
	return s.record
}

// Succeed gives the slot to a seat that was not in it, in one step with giving its holder
// another role.
func (s *Seat) Succeed(holder *Seat, role Role) {
	s.update(func() { s.role, holder.role = InSlot, role })
}

// SetRole changes the role of a seat that is not in a slot.
func (s *Seat) SetRole(role Role) { s.update(func() { s.role = role }) }

// Forget removes a seat that is not in a slot.
func (s *Seat) Forget() {
	s.update(func() {
		s.writer.seats = slices.DeleteFunc(s.writer.seats, func(other *Seat) bool { return other == s })
	})
}

// Replace gives the seat to a member that holds no data yet. With keep, the one that had it
// stays on record as a donor, in the seat returned.
func (s *Seat) Replace(unlisted, keep bool) (donor *Seat) {
	s.update(func() {
		if keep {
			donor = &Seat{writer: s.writer, slot: s.slot, role: Donor, record: s.record, storedBehind: s.storedBehind}
			s.writer.seats = append(s.writer.seats, donor)
		}
		s.record = superblock.Slot{Member: superblock.NewUUID(), State: s.record.State, Behind: s.record.Behind, Unlisted: unlisted}
	})
	return donor
}

// TakeOver gives the seat to the member of another, which is off the record from then on.
func (s *Seat) TakeOver(other *Seat) {
	s.update(func() {
		s.record, s.storedBehind = other.record, other.storedBehind
		s.writer.seats = slices.DeleteFunc(s.writer.seats, func(each *Seat) bool { return each == other })
	})
}

// Connect makes the member take part in rounds. The bitmaps must cover what it lacks before the next.
func (s *Seat) Connect(state superblock.State, disk Disk, lost blockset.Set) {
	s.update(func() {
		s.record.State, s.record.Distrusted, s.disk, s.lost, s.stored = state, false, disk, lost, false
	})
}

// Disconnect records that the member is out.
func (s *Seat) Disconnect(state superblock.State) {
	s.update(func() { s.record.State, s.disk = state, Disk{} })
}

// Distrust records that the member was caught dropping writes.
func (s *Seat) Distrust() { s.update(func() { s.record.Distrusted = true }) }

// SetLost records the blocks that the member lacks.
func (s *Seat) SetLost(lost blockset.Set) { s.update(func() { s.lost = lost }) }

// MoveBackup gives the backup superblock a new place. That is written first, so a torn
// primary never leaves only a backup that cannot be found. The label follows a round later.
func (s *Seat) MoveBackup(to superblock.Geometry, memberBytes int64) {
	s.update(func() {
		if s.disk.Drive == nil {
			return
		}
		info := s.disk.Drive.Info
		info.SizeBytes = memberBytes
		label := to.Label(info)
		s.disk.Label, s.stored = label, s.stored && label == s.disk.Label
		memberOffset := to.BackupOffset(memberBytes)
		if s.disk.BackupOffset != memberOffset {
			s.disk.BackupOffset, s.disk.NextOffset = memberOffset, memberOffset
		}
	})
}

// Activate records that a rebuilt member holds all the data, and returns the first
// generation that will say so. It refuses while a round may be in flight, since that
// round's generation would not carry the news.
func (s *Seat) Activate() (joined uint64, ok bool) {
	w := s.writer
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.Pending() || w.spareRounds > 0 {
		return 0, false
	}
	s.record.State, s.record.Behind, s.record.Joined = superblock.Active, false, w.shared.Generation+1
	s.storedBehind = false
	w.changed()
	return s.record.Joined, true
}

// RuledOut reports whether the superblocks already keep a later start from taking this
// member, which is not active, for a current one.
func (s *Seat) RuledOut() bool {
	s.writer.mu.Lock()
	defer s.writer.mu.Unlock()
	return s.storedBehind || !s.writer.Pending()
}
