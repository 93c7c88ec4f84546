// Package superblock encodes the metadata of every member.
// docs/format.md describes the bytes.
//
// A superblock holds its member's identity and that member's account of the whole
// array. Members' accounts can differ; package assembly reconciles them.
package superblock

import (
	"crypto/rand"
	"encoding/hex"

	"ssrd/raid/internal/blockset"
)

// The format's limits.
const (
	// Version is the newest format.
	Version = 3

	// MaxExtras is how many columns may have a third member at a time.
	MaxExtras      = 8
	MaxMembers     = 64
	MaxRegions     = 8 * 4096
	MinChunkBytes  = 4 << 10
	MaxChunkBytes  = 1 << 30
	MaxVolumeBytes = 1 << 60
)

// UUID identifies an array or a member.
type UUID [16]byte

// NewUUID returns a random UUID.
func NewUUID() UUID {
	var id UUID
	_, _ = rand.Read(id[:]) // never fails
	id[6], id[8] = id[6]&0x0f|0x40, id[8]&0x3f|0x80
	return id
}

func (id UUID) String() string {
	digits := hex.EncodeToString(id[:])
	return digits[:8] + "-" + digits[8:12] + "-" + digits[12:16] + "-" + digits[16:20] + "-" + digits[20:]
}

// State is the condition of a slot.
type State uint8

// The states of a slot. Only an Active member is known to hold all the data.
const (
	Active State = iota + 1
	Rebuilding
	Missing
	Failed
	// Removed is failed by an operator, so the member does not come back unasked.
	Removed
)

func (s State) String() string {
	switch s {
	case Active:
		return "active"
	case Rebuilding:
		return "rebuilding"
	case Missing:
		return "missing"
	default:
		return "failed"
	}
}

// Slot is what a superblock records about one position in the array.
type Slot struct {
	Member UUID
	State  State
	// Behind is set once the volume may have changed without this member.
	Behind bool
	// Unlisted is set for a member that joined under a name which the configuration lacked.
	Unlisted bool
	// Distrusted is set for a member that was caught dropping writes, until a bitmap calls for its full rebuild.
	Distrusted bool
	// Joined is the generation at which the member last became Active.
	Joined uint64
	// Seen is a generation that the member is known to have stored.
	Seen uint64
}

// Identity tells one array from all others.
type Identity struct {
	Array       UUID
	CreatedUnix int64
}

// Extra is a column's third member, which has no slot of its own.
type Extra struct {
	Record Slot
	Slot   int
	// Successor is set if it will take the slot once it is complete. Otherwise it is a
	// former member of the slot.
	Successor bool
	// Donor is set for a former member if the second bitmap covers all that it lacks.
	Donor bool
}

// Scrub is the scrub under way, and the last that finished.
type Scrub struct {
	Running, Repair bool
	_               [6]byte
	// Position is the column offset that every column has reached. A scrub that has one, and is not Running, is paused.
	Position  int64
	Found     ScrubCounts
	EndedUnix int64 // 0 if none has finished
	Last      ScrubCounts
}

// Abandoned keeps only the last that finished.
func (s Scrub) Abandoned() Scrub { return Scrub{EndedUnix: s.EndedUnix, Last: s.Last} }

// ScrubCounts are what a scrub found.
type ScrubCounts struct{ MismatchBytes, RepairedBytes, UnreadableBytes int64 }

// CacheMark is raid.CacheMark, which documents it.
type CacheMark struct {
	Set     [16]byte
	Epoch   uint64
	LogTail int64
	Disks   uint8
	Log     bool
}

// Superblock is one decoded copy.
type Superblock struct {
	Identity
	Geometry
	// Generation counts the rounds in which superblocks were written.
	Generation uint64
	// Slots has an entry for each member, or none in a claim.
	Slots   []Slot
	Extras  []Extra
	Lineage Lineage
	Scrub   Scrub
	Cache   CacheMark
	// FirstVolumeBytes is the size with which an array that has grown was created. A
	// configuration that still names that size stays good.
	FirstVolumeBytes int64
	// FormerArray is set while the array is being given a new UUID.
	FormerArray UUID

	// The rest is this member's own.
	Member       UUID
	Slot         int
	BackupOffset int64
	// Lost are the blocks, in column offsets, that it could not be given.
	Lost blockset.Set
}

// IsClaim reports whether this is only a claim: a superblock of one sector, which
// cannot be torn, that marks a disk as ours while it is prepared or wiped. Such a
// disk holds nothing of value.
func (s *Superblock) IsClaim() bool { return s.Generation == 0 }

// Own is the member's record of itself.
func (s *Superblock) Own() Slot { return s.RecordOf(s.Slot, s.Member) }

// RecordOf returns the record of a member of a slot. For a member that is not known, it
// returns the record of the one that has the slot.
func (s *Superblock) RecordOf(slot int, member UUID) Slot {
	if extra, ok := s.ExtraOf(slot / s.Mirrors); ok && extra.Record.Member == member {
		return extra.Record
	}
	return s.InSlot(slot)
}

// InSlot is the record of a slot's member. It is zero if the slot was added after this account.
func (s *Superblock) InSlot(slot int) Slot {
	if slot >= len(s.Slots) {
		return Slot{}
	}
	return s.Slots[slot]
}

// ExtraOf returns a column's third member, if it has one.
func (s *Superblock) ExtraOf(column int) (Extra, bool) {
	for _, extra := range s.Extras {
		if extra.Slot/s.Mirrors == column {
			return extra, true
		}
	}
	return Extra{}, false
}

// IsExtra reports whether the member knows itself as its column's third.
func (s *Superblock) IsExtra() bool { return s.Slots[s.Slot].Member != s.Member }

// History is the lineage. A member that has none remembers no run up to its generation.
func (s *Superblock) History() Lineage {
	if len(s.Lineage.Runs) == 0 {
		return Lineage{Forgotten: s.Generation, ForgottenWritten: s.Generation}
	}
	return s.Lineage
}
