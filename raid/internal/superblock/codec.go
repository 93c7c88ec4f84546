package superblock

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"math/bits"
	"slices"

	"ssrd/internal/disk/probe"
)

const (
	magic       = probe.MemberMagic
	headerBytes = 128
	slotBytes   = 40
	// checkedFrom is where the checksummed bytes start: after the checksum itself.
	checkedFrom   = 12
	maxGeneration = 1 << 60

	flagBehind, flagUnlisted, flagDistrusted = 1, 2, 4
	// A reader that ignored a successor, lost blocks, a write log or a restripe could serve wrong data.
	requiredSuccessor, requiredLostBlocks, requiredWriteLog, requiredRestripe = 1, 2, 4, 8
	knownRequired                                                             = requiredSuccessor | requiredLostBlocks | requiredWriteLog | requiredRestripe
	optionalSections                                                          = 1
)

// Why a block is not a usable superblock.
var (
	ErrNone    = errors.New("no ssrd metadata")
	ErrDamaged = errors.New("damaged ssrd metadata")
	ErrNewer   = errors.New("metadata from a newer ssrd")
)

// preamble is the same in every version, so that a newer one is told from damage.
type preamble struct {
	Magic    [8]byte
	Checksum uint32
	Version  uint32
	Length   uint32
}

type header struct {
	Preamble         preamble
	RequiredFeatures uint32
	OptionalFeatures uint32
	Level            uint32
	Array, Member    UUID
	Members, Slot    uint32
	Generation       uint64
	VolumeBytes      int64
	ChunkBytes       int64
	DataOffset       int64
	RegionBytes      int64
	CreatedUnix      int64
	FirstVolumeBytes int64
}

type slotRecord struct {
	Member       UUID
	State        State
	Flags        uint8
	_            [6]byte
	Joined, Seen uint64
}

func checksum(encoded []byte) uint32 {
	return crc32.Checksum(encoded[checkedFrom:], castagnoli)
}

// Encode fills block, which is Bytes long. A claim is of format 1, which all versions read.
func (s *Superblock) Encode(block []byte) {
	clear(block)
	h := header{
		Preamble: preamble{Magic: [8]byte([]byte(magic)), Version: uint32(max(s.Format, 1))},
		Array:    s.Array, Member: s.Member, Members: uint32(s.Members), Slot: uint32(s.Slot),
		Generation: s.Generation, VolumeBytes: s.VolumeBytes, ChunkBytes: s.ChunkBytes,
		DataOffset: DataOffset, RegionBytes: s.RegionBytes, CreatedUnix: s.CreatedUnix, FirstVolumeBytes: s.FirstVolumeBytes,
	}
	if s.Mirrors == 2 {
		h.Level = 10
	}
	length := headerBytes + slotBytes*len(s.Slots)
	if sections := s.encodeSections(); sections != nil {
		length = sectionsOffset(s.Members)
		length += copy(block[length:], sections)
		h.OptionalFeatures = optionalSections
	}
	h.Preamble.Length = uint32(length)
	hasSuccessor := slices.ContainsFunc(s.Extras, func(e Extra) bool { return e.Successor })
	h.RequiredFeatures = uint32(flagIf(hasSuccessor, requiredSuccessor) | flagIf(len(s.Lost) > 0, requiredLostBlocks) |
		flagIf(s.Cache.Log, requiredWriteLog) | flagIf(s.Restriping(), requiredRestripe))
	records := make([]slotRecord, len(s.Slots))
	for i, slot := range s.Slots {
		records[i] = encodeSlot(slot)
	}
	// Both have a fixed size that fits.
	_, _ = binary.Encode(block, binary.LittleEndian, &h)
	_, _ = binary.Encode(block[headerBytes:], binary.LittleEndian, records)
	binary.LittleEndian.PutUint32(block[len(magic):], checksum(block[:length]))
}

func encodeSlot(s Slot) slotRecord {
	flags := uint8(flagIf(s.Behind, flagBehind) | flagIf(s.Unlisted, flagUnlisted) | flagIf(s.Distrusted, flagDistrusted))
	return slotRecord{Member: s.Member, State: s.State, Flags: flags, Joined: s.Joined, Seen: s.Seen}
}

func decodeSlot(r slotRecord) (Slot, error) {
	if r.State < Active || r.State > Removed {
		return Slot{}, fmt.Errorf("slot state %d", r.State)
	}
	return Slot{Member: r.Member, State: r.State, Behind: r.Flags&flagBehind != 0, Unlisted: r.Flags&flagUnlisted != 0, Distrusted: r.Flags&flagDistrusted != 0, Joined: r.Joined, Seen: r.Seen}, nil
}

// Decode parses and checks one copy.
func Decode(block []byte) (*Superblock, error) {
	if !bytes.HasPrefix(block, []byte(magic)) {
		return nil, ErrNone
	}
	var h header
	if _, err := binary.Decode(block, binary.LittleEndian, &h); err != nil {
		return nil, fmt.Errorf("%w: cut short", ErrDamaged)
	}
	length := int64(h.Preamble.Length)
	switch {
	case length < checkedFrom+8 || length > int64(len(block)) || checksum(block[:length]) != h.Preamble.Checksum:
		return nil, fmt.Errorf("%w: wrong checksum", ErrDamaged)
	case h.Preamble.Version > Version:
		return nil, fmt.Errorf("%w: format version %d, and this one reads up to %d", ErrNewer, h.Preamble.Version, Version)
	case h.RequiredFeatures&^knownRequired != 0:
		return nil, fmt.Errorf("%w: unknown features %#x", ErrNewer, h.RequiredFeatures&^knownRequired)
	}
	s, err := h.superblock()
	if err == nil && !s.IsClaim() {
		err = s.decodeBody(block[:length], h.OptionalFeatures&optionalSections != 0)
	}
	if err == nil && s.Cache.Log != (h.RequiredFeatures&requiredWriteLog != 0) {
		err = errors.New("the write log's feature and its section disagree")
	}
	if err == nil && s.Restriping() != (h.RequiredFeatures&requiredRestripe != 0) {
		err = errors.New("the restripe's feature and its section disagree")
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrDamaged, err)
	}
	return s, nil
}

func (h *header) superblock() (*Superblock, error) {
	s := &Superblock{
		Identity: Identity{Array: h.Array, CreatedUnix: h.CreatedUnix},
		Geometry: Geometry{
			Format: int(h.Preamble.Version), Mirrors: 1, Members: int(h.Members), ChunkBytes: h.ChunkBytes,
			VolumeBytes: h.VolumeBytes, RegionBytes: h.RegionBytes,
		},
		Member: h.Member, Slot: int(h.Slot), Generation: h.Generation, FirstVolumeBytes: h.FirstVolumeBytes,
	}
	if h.Level == 10 {
		s.Mirrors = 2
	}
	switch {
	case h.Preamble.Version == 0 || h.DataOffset != DataOffset || h.Generation > maxGeneration:
		return nil, errors.New("impossible header")
	case s.IsClaim():
		return &Superblock{}, nil
	case h.Level != 0 && h.Level != 10:
		return nil, fmt.Errorf("RAID level %d", h.Level)
	case h.Members < 2 || h.Members > MaxMembers || s.Members%s.Mirrors != 0 || h.Slot >= h.Members:
		return nil, fmt.Errorf("slot %d of %d", h.Slot, h.Members)
	case !ValidChunk(s.ChunkBytes):
		return nil, fmt.Errorf("chunk size %d", s.ChunkBytes)
	case s.VolumeBytes <= 0 || s.VolumeBytes > MaxVolumeBytes || s.VolumeBytes%4096 != 0:
		return nil, fmt.Errorf("volume size %d", s.VolumeBytes)
	case s.RegionBytes < 4096 || !powerOfTwo(s.RegionBytes) || (s.ColumnBytes()-1)/s.RegionBytes >= MaxRegions:
		return nil, fmt.Errorf("region size %d", s.RegionBytes)
	}
	return s, nil
}

func (s *Superblock) decodeBody(encoded []byte, hasSections bool) error {
	end := headerBytes + slotBytes*s.Members
	if len(encoded) < end {
		return errors.New("slot table cut short")
	}
	err := eachRecord(encoded[headerBytes:end], s.Members, func(r slotRecord) error {
		slot, err := decodeSlot(r)
		s.Slots = append(s.Slots, slot)
		return err
	})
	if err == nil && hasSections {
		err = s.decodeSections(encoded[min(sectionsOffset(s.Members), len(encoded)):])
	}
	switch {
	case err != nil:
		return err
	case s.Own().Member != s.Member:
		return errors.New("member is not in its own slot")
	case !s.validTable():
		return fmt.Errorf("checksum table at %d", s.Table.Offset)
	case !s.validLog():
		return fmt.Errorf("a log of checksums of %d bytes", s.Table.LogBytes)
	case s.BackupOffset < 0 || s.BackupOffset%Bytes != 0 || (s.BackupOffset == 0) != (s.Format == 1):
		return fmt.Errorf("backup at %d", s.BackupOffset)
	}
	return nil
}

// ValidChunk reports whether the format allows a chunk size.
func ValidChunk(chunkBytes int64) bool {
	return chunkBytes >= MinChunkBytes && chunkBytes <= MaxChunkBytes && powerOfTwo(chunkBytes)
}

func powerOfTwo(n int64) bool { return bits.OnesCount64(uint64(n)) == 1 }
