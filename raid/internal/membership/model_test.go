package membership

import (
	"errors"
	"fmt"
	"strings"

	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

const regionBytes = 4096

// model is a pair with one region, and the truth about it that a Column cannot see. Its records
// are the real ones; with no drives, their rounds need no I/O.
type model struct {
	column  *Column
	records *metadata.Writer
	// complete says, of each member that has had a disk, whether it has every answered write.
	complete map[superblock.UUID]bool
	written  bool
	// These are what a start would find.
	storedBits    [superblock.BitmapCount]bool
	storedAccount *superblock.Superblock
	// change is the one under way, and recording a RecordDonor beside it.
	change, recording progress
}

// progress is a Change, cut into the pieces between which other events may come.
type progress struct {
	name   string
	pieces []piece
}

type piece struct {
	do   func() error
	isIO bool
}

func newModel() *model {
	g := superblock.Geometry{Mirrors: 2, Members: 2, ChunkBytes: regionBytes, VolumeBytes: regionBytes, RegionBytes: regionBytes}
	m := &model{complete: map[superblock.UUID]bool{}}
	m.records = metadata.New(metadata.Config{Start: superblock.Superblock{Geometry: g, Generation: 1}, Persistent: true, OnRound: func(generation uint64) {
		m.column.RoundStored(generation, func(*Link) bool { return false })
	}})
	var members []Member
	for slot := range 2 {
		record := superblock.Slot{Member: superblock.UUID{byte(1 + slot)}, State: superblock.Active, Joined: 1}
		members, m.complete[record.Member] = append(members, Member{Slot: slot, Record: record, Disk: diskOf(record.Member)}), true
	}
	m.column = New(m.records, members, true)
	_ = m.commit() // it cannot fail
	return m
}

var cleanImage = make([]byte, bitmap.Bytes)

// diskOf admits to nothing in its own bitmaps, so that the Column's must be enough.
func diskOf(member superblock.UUID) Disk {
	found := inspect.Findings{Found: superblock.Found{Superblock: &superblock.Superblock{Member: member}}, Bitmaps: [3][]byte{cleanImage, cleanImage, cleanImage}}
	return Disk{Disk: inspect.Disk{Findings: found}, Link: new(Link)}
}

var images = make([]byte, superblock.BitmapCount*bitmap.Bytes)

func (m *model) store() error {
	m.column.Bitmaps.Images(images)
	for which, b := range m.column.Bitmaps {
		if b != nil {
			m.storedBits[which] = images[which*bitmap.Bytes] != 0
		}
	}
	m.column.Bitmaps.Stored(images)
	return nil
}

func (m *model) commit() error {
	err := m.records.Commit()
	m.storedAccount = m.records.Account()
	return err
}

// noteNewcomers follows each move. A member that has just got its disk has none of the data.
func (m *model) noteNewcomers() {
	for _, c := range m.column.all() {
		if _, known := m.complete[c.Record().Member]; !known && c.State.Online() {
			m.complete[c.Record().Member] = false
		}
	}
}

func (m *model) write() {
	m.records.NoteWrite()
	held, marked := m.column.BeginWrite(0, regionBytes)
	if m.written = true; !marked {
		_ = m.store() // it cannot fail
	}
	for member := range m.complete {
		reached := false
		for _, c := range m.column.all() {
			reached = reached || c.State.Online() && c.Record().Member == member
		}
		m.complete[member] = m.complete[member] && reached
	}
	held.EndWrite(0, regionBytes)
	_ = m.commit() // it cannot fail
}

func (m *model) sync() {
	if _, _, found := m.column.BeginRegion(0); found {
		for _, c := range m.column.View().Online {
			m.complete[c.Record().Member] = true
		}
		m.column.EndRegion(0)
	}
}

func (m *model) begin(p *progress, name string, change Change) {
	*p = progress{name: name}
	for _, s := range change {
		if s.Decide != nil {
			p.pieces = append(p.pieces, piece{do: s.Decide})
		}
		if s.Then&StoreBitmaps != 0 {
			p.pieces = append(p.pieces, piece{m.store, true})
		}
		if s.Then&Commit != 0 {
			p.pieces = append(p.pieces, piece{m.commit, true})
		}
	}
}

func (p *progress) advance() {
	next := p.pieces[0]
	if p.pieces = p.pieces[1:]; next.do() != nil || len(p.pieces) == 0 {
		*p = progress{}
	}
}

// check returns the first of the package's invariants that does not hold.
func (m *model) check() error {
	view := m.column.View()
	if len(view.Active) == 0 || view.Extra != nil && view.Extra.State == Active {
		return errors.New("no copy in a slot is active, or the third is")
	}
	for _, c := range view.Copies {
		switch b := m.column.Bitmaps[c.Bitmap()]; {
		case !m.lacks(c.Record()) || c.Role == metadata.Former:
		case c.State >= Confirming:
			return fmt.Errorf("slot %d is %v, and lacks a write", c.Slot, c.State)
		case b == nil || b.Clean(0, regionBytes):
			return fmt.Errorf("slot %d (role %d) lacks a write, and its bit is clear", c.Slot, c.Role)
		case c.State.Online() && view.InSync(c.Bitmap(), 0, regionBytes):
			return fmt.Errorf("slot %d (role %d) lacks a write, and no sync is due", c.Slot, c.Role)
		}
	}
	for _, t := range m.column.Formers.tracked {
		if _, b := m.column.MissedBy(t.record.Member); m.lacks(t.record) && b.Clean(0, regionBytes) {
			return errors.New("a former member lacks a write, and memory does not say so")
		}
	}
	return m.checkStored()
}

func (m *model) checkStored() error {
	for slot, record := range m.storedAccount.Slots {
		if m.lacks(record) && (!m.storedBits[PairBitmap] && !record.Distrusted || record.State == superblock.Active) {
			return fmt.Errorf("slot %d lacks a write, and the disks do not say so", slot)
		}
	}
	for _, e := range m.storedAccount.Extras {
		if (e.Successor || e.Donor) && m.lacks(e.Record) && (!m.storedBits[ExtraBitmap] || e.Record.State == superblock.Active) {
			return errors.New("the third copy lacks a write, and the disks do not say so")
		}
	}
	return nil
}

func (m *model) lacks(record superblock.Slot) bool {
	complete, hadDisk := m.complete[record.Member]
	return hadDisk && !complete
}

// key is the same for models that differ only in names and generations.
func (m *model) key() string {
	var key strings.Builder
	flags := func(values ...bool) {
		for _, value := range values {
			if value {
				key.WriteByte('1')
			} else {
				key.WriteByte('0')
			}
		}
	}
	describe := func(slot int, r superblock.Slot) {
		complete, hadDisk := m.complete[r.Member]
		key.Write([]byte{byte(slot), byte(r.State)})
		flags(complete, hadDisk, r.Behind, r.Distrusted, r.Joined > 0)
	}
	for _, c := range m.column.all() {
		describe(c.Slot, c.Record())
		key.Write([]byte{byte(c.State), byte(c.Role)})
		flags(c.unrecordedDonor, c.State != Active && c.seat.RuledOut())
	}
	key.WriteByte('|')
	for slot, record := range m.storedAccount.Slots {
		flags(m.lacks(record), record.State == superblock.Active, record.Member == m.column.slots[slot].Record().Member)
	}
	for _, e := range m.storedAccount.Extras {
		flags(m.lacks(e.Record), e.Record.State == superblock.Active, e.Successor || e.Donor)
	}
	key.WriteByte('|')
	for which, b := range m.column.Bitmaps {
		flags(b != nil, b != nil && b.Clean(0, regionBytes), b != nil && b.Unsynced().Bytes > 0, m.storedBits[which])
	}
	flags(m.written, m.records.Pending())
	key.Write([]byte{byte(len(m.change.pieces)), byte(len(m.recording.pieces))})
	return key.String() + m.change.name
}
