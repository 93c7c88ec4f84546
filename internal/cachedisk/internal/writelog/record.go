package writelog

import (
	"bytes"
	"encoding/binary"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

const (
	blockBytes      = blockdev.BlockBytes
	sectorBytes     = 512
	sectorsPerBlock = blockBytes / sectorBytes
	allSectors      = 1<<sectorsPerBlock - 1

	recordMagic     = "ssrdLOGr"
	maxRecordBlocks = payload.MaxBufferBytes / blockBytes
	recordSumOffset = blockBytes - 4
)

// Ring says where the records are, and which belong to it.
type Ring struct {
	Blocks int64
	Salt   uint64
}

// RingOf returns the ring that a header describes.
func RingOf(h header.Header) Ring { return Ring{Blocks: h.LogBytes / blockBytes, Salt: h.Salt} }

// Bytes is the ring's size.
func (r Ring) Bytes() int64 { return r.Blocks * blockBytes }

func (r Ring) diskOffset(position int64) int64 {
	return header.LogOffset + position%r.Blocks*blockBytes
}

// untilWrap is the number of blocks from a position to the end of the ring.
func (r Ring) untilWrap(position int64) int64 { return r.Blocks - position%r.Blocks }

type recordKind uint8

const (
	// dataRecord is followed by its blocks.
	dataRecord recordKind = iota + 1
	// cancelRecord says that the members are newer than the earlier records of its blocks.
	cancelRecord
)

// recordFields are stored in this order, little-endian and unpadded, after the magic.
type recordFields struct {
	Salt, Epoch uint64
	Position    int64
	// Tail and Durable are as the log had them when the record was added.
	Tail, Durable int64
	// FirstBlock and Blocks are a range of the volume.
	FirstBlock, Blocks int64
	Kind               recordKind
	// These have a bit for each sector that counts of the first and the last block.
	FirstSectors, LastSectors uint8
}

// record is the block that leads each entry of the ring. The checksums of its data follow
// the fields. Then comes its trail, and its own checksum ends it.
type record struct {
	recordFields
	sums []uint32
	// hasTrail is unset if a version wrote it that answered cancel records before the headers knew of them.
	hasTrail bool
}

func (r *record) dataBlocks() int64 {
	if r.Kind == dataRecord {
		return r.Blocks
	}
	return 0
}

func (r *record) end() int64 { return r.Position + 1 + r.dataBlocks() }

func (r *record) sectorsOf(index int64) uint8 {
	switch index {
	case 0:
		return r.FirstSectors
	case r.Blocks - 1:
		return r.LastSectors
	}
	return allSectors
}

func (r *record) encode(block []byte, earlier trail) {
	clear(block)
	filled := append(block[:0], recordMagic...)
	for _, field := range [...]uint64{r.Salt, r.Epoch, uint64(r.Position), uint64(r.Tail), uint64(r.Durable), uint64(r.FirstBlock), uint64(r.Blocks)} {
		filled = binary.LittleEndian.AppendUint64(filled, field)
	}
	filled = append(filled, byte(r.Kind), r.FirstSectors, r.LastSectors)
	for _, sum := range r.sums {
		filled = binary.LittleEndian.AppendUint32(filled, sum)
	}
	block[trailFlagOffset] = 1
	copy(block[trailOffset:], earlier)
	binary.LittleEndian.PutUint32(block[recordSumOffset:], payload.Sum(block[:recordSumOffset]))
}

// decodeRecord returns nil unless the block is a whole record of that ring.
func decodeRecord(block []byte, ring Ring) *record {
	rest, ours := bytes.CutPrefix(block, []byte(recordMagic))
	if !ours || binary.LittleEndian.Uint32(block[recordSumOffset:]) != payload.Sum(block[:recordSumOffset]) {
		return nil
	}
	r := &record{hasTrail: block[trailFlagOffset] != 0}
	length, err := binary.Decode(rest, binary.LittleEndian, &r.recordFields)
	if err != nil || r.Salt != ring.Salt || !r.plausible() {
		return nil
	}
	r.sums = make([]uint32, r.dataBlocks())
	for i := range r.sums {
		r.sums[i] = binary.LittleEndian.Uint32(rest[length+4*i:])
	}
	return r
}

func (r *record) plausible() bool {
	known := r.Kind == cancelRecord || r.Kind == dataRecord && r.Blocks <= maxRecordBlocks
	return known && r.Position >= 0 && r.FirstBlock >= 0 && r.Blocks > 0
}

// blocksOf returns the blocks [first, end) that a request touches.
func blocksOf(r *blockdev.Request) (first, end int64) {
	return r.Offset / blockBytes, blockdev.RoundUp(r.Offset+r.Length) / blockBytes
}

// sectorsIn has a bit for each sector of a block that lies wholly within a request.
func sectorsIn(r *blockdev.Request, block int64) uint8 {
	from, to := max(r.Offset-block*blockBytes, 0), min(r.Offset+r.Length-block*blockBytes, blockBytes)
	first, end := (from+sectorBytes-1)/sectorBytes, to/sectorBytes
	if first >= end {
		return 0
	}
	return uint8(1<<end - 1<<first)
}
