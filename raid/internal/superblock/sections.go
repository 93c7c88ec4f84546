package superblock

import (
	"encoding/binary"
	"errors"
	"fmt"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/blockset"
)

// Sections follow the slot table. Each is a kind and a length, of two bytes each, and then
// records of a fixed size. A kind that is not known is skipped.
const (
	sectionPlacement = iota + 1
	sectionHorizon
	sectionRuns
	sectionExtras
	sectionLost
	sectionScrub
	sectionFormerArray
	sectionCache
	sectionLog
	sectionRestripe

	sectionHeaderBytes = 4
	// otherSectionsBytes is the most that all but the lost ranges take, headers included.
	otherSectionsBytes = 9*sectionHeaderBytes + 24 + 16 + MaxRuns*16 + MaxExtras*44 + 72 + 16 + 40 + 8 + reservedBytes
	// reservedBytes are kept free, so that a later section is sure to fit. A new section takes its
	// room from them, since MaxLostRanges must not change, unless it comes with a required feature.
	reservedBytes = 8

	// A run's flags are the top bits of its generation, and a lost range's count of blocks,
	// less one, is the top 16 bits of its first block.
	runWritten, runStopped, runForeign = 1 << 63, 1 << 62, 1 << 61
	lostCountShift                     = 48
)

type placementRecord struct {
	BackupOffset, TableOffset int64
	Salt                      uint64
}

type cacheRecord struct {
	Mark CacheMark
	_    [6]byte
}

type horizonRecord struct{ Forgotten, ForgottenWritten uint64 }

type runRecord struct{ Token, GenerationAndFlags uint64 }

type extraRecord struct {
	Record           slotRecord
	Slot             uint16
	Successor, Donor bool
}

// sectionsOffset leaves the end of the first sector as padding: see probe.HasBootMark.
func sectionsOffset(members int) int { return max(probe.LabelBytes, headerBytes+slotBytes*members) }

// MaxLostRanges is how many ranges of lost blocks a member's superblock can hold.
func (g Geometry) MaxLostRanges() int {
	room := Bytes - sectionsOffset(g.Members) - otherSectionsBytes
	if g.Restriping() {
		room -= restripeSectionBytes
	}
	return room / 8
}

func appendSection[Record any](out []byte, kind uint16, records ...Record) []byte {
	if len(records) == 0 {
		return out
	}
	out = binary.LittleEndian.AppendUint16(out, kind)
	out = binary.LittleEndian.AppendUint16(out, uint16(binary.Size(records)))
	out, _ = binary.Append(out, binary.LittleEndian, records) // they have a fixed size
	return out
}

func flagIf(set bool, flag uint64) uint64 {
	if set {
		return flag
	}
	return 0
}

func (s *Superblock) encodeSections() (out []byte) {
	if s.Format > 1 {
		out = appendSection(out, sectionPlacement, placementRecord{s.BackupOffset, s.Table.Offset, s.Table.Salt})
	}
	if s.Table.LogBytes != 0 {
		out = appendSection(out, sectionLog, s.Table.LogBytes)
	}
	if s.Restriping() {
		out = appendSection(out, sectionRestripe, s.Restripe)
	}
	var runs []runRecord
	for _, r := range s.Lineage.Runs {
		runs = append(runs, runRecord{r.Token, r.Generation | flagIf(r.Written, runWritten) | flagIf(r.Stopped, runStopped) | flagIf(r.Foreign, runForeign)})
	}
	if runs != nil {
		out = appendSection(out, sectionHorizon, horizonRecord{s.Lineage.Forgotten, s.Lineage.ForgottenWritten})
	}
	var extras []extraRecord
	for _, e := range s.Extras {
		extras = append(extras, extraRecord{encodeSlot(e.Record), uint16(e.Slot), e.Successor, e.Donor})
	}
	var lost []uint64
	for _, r := range s.Lost {
		lost = append(lost, uint64(r.Offset/blockdev.BlockBytes)|uint64(r.Length/blockdev.BlockBytes-1)<<lostCountShift)
	}
	out = appendSection(appendSection(appendSection(out, sectionRuns, runs...), sectionExtras, extras...), sectionLost, lost...)
	if s.Scrub != (Scrub{}) {
		out = appendSection(out, sectionScrub, s.Scrub)
	}
	if s.FormerArray != (UUID{}) {
		out = appendSection(out, sectionFormerArray, s.FormerArray)
	}
	if s.Cache != (CacheMark{}) {
		out = appendSection(out, sectionCache, cacheRecord{Mark: s.Cache})
	}
	return out
}

// eachRecord decodes a section of at most limit records.
func eachRecord[Record any](body []byte, limit int, take func(Record) error) error {
	var record Record
	size := binary.Size(record)
	if len(body)%size != 0 || len(body)/size > limit {
		return errors.New("wrong length")
	}
	for ; len(body) > 0; body = body[size:] {
		_, _ = binary.Decode(body, binary.LittleEndian, &record) // it is long enough
		if err := take(record); err != nil {
			return err
		}
	}
	return nil
}

func (s *Superblock) decodeSections(rest []byte) error {
	for len(rest) > 0 {
		if len(rest) < sectionHeaderBytes {
			return errors.New("a section is cut short")
		}
		kind, end := binary.LittleEndian.Uint16(rest), sectionHeaderBytes+int(binary.LittleEndian.Uint16(rest[2:]))
		if end > len(rest) {
			return errors.New("a section is cut short")
		}
		if err := s.decodeSection(kind, rest[sectionHeaderBytes:end]); err != nil {
			return fmt.Errorf("section %d: %w", kind, err)
		}
		rest = rest[end:]
	}
	return nil
}

func (s *Superblock) decodeSection(kind uint16, body []byte) error {
	switch kind {
	case sectionPlacement:
		return eachRecord(body, 1, func(r placementRecord) error {
			s.BackupOffset, s.Table.Offset, s.Table.Salt = r.BackupOffset, r.TableOffset, r.Salt
			return nil
		})
	case sectionLog:
		return eachRecord(body, 1, func(logBytes int64) error { s.Table.LogBytes = logBytes; return nil })
	case sectionRestripe:
		return eachRecord(body, 1, s.decodeRestripe)
	case sectionHorizon:
		return eachRecord(body, 1, func(r horizonRecord) error {
			s.Lineage.Forgotten, s.Lineage.ForgottenWritten = r.Forgotten, r.ForgottenWritten
			return nil
		})
	case sectionRuns:
		return eachRecord(body, MaxRuns-len(s.Lineage.Runs), func(r runRecord) error {
			bits := r.GenerationAndFlags
			s.Lineage.Runs = append(s.Lineage.Runs, Run{r.Token, bits % runForeign, bits&runWritten != 0, bits&runStopped != 0, bits&runForeign != 0})
			return nil
		})
	case sectionExtras:
		return eachRecord(body, MaxExtras-len(s.Extras), s.decodeExtra)
	case sectionLost:
		return eachRecord(body, s.MaxLostRanges()-len(s.Lost), s.decodeLost)
	case sectionScrub:
		return eachRecord(body, 1, func(r Scrub) error { s.Scrub = r; return nil })
	case sectionFormerArray:
		return eachRecord(body, 1, func(r UUID) error { s.FormerArray = r; return nil })
	case sectionCache:
		return eachRecord(body, 1, func(r cacheRecord) error { s.Cache = r.Mark; return nil })
	}
	return nil
}

func (s *Superblock) decodeExtra(r extraRecord) error {
	record, err := decodeSlot(r.Record)
	if _, taken := s.ExtraOf(int(r.Slot) / s.Mirrors); taken || int(r.Slot) >= s.Members {
		return fmt.Errorf("slot %d", r.Slot)
	}
	s.Extras = append(s.Extras, Extra{Record: record, Slot: int(r.Slot), Successor: r.Successor, Donor: r.Donor})
	return err
}

func (s *Superblock) decodeLost(packed uint64) error {
	r := blockset.Range{Offset: int64(packed%(1<<lostCountShift)) * blockdev.BlockBytes, Length: int64(packed>>lostCountShift+1) * blockdev.BlockBytes}
	if r.End() > s.ColumnBytes() || len(s.Lost) > 0 && r.Offset < s.Lost[len(s.Lost)-1].End() {
		return fmt.Errorf("lost blocks at %d", r.Offset)
	}
	s.Lost = append(s.Lost, r)
	return nil
}
