package simulation

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
)

// A cell is the unit of changes. Each sector has two, split at an odd byte, so that a change
// can cover part of a sector.
const (
	sectorCells   = 2
	blockCells    = blockSectors * sectorCells
	headCellBytes = 197
)

// cells is a range of the volume.
type cells struct{ first, end int }

func cellOffset(cell int) int64 {
	return int64(cell/sectorCells*sectorBytes + cell%sectorCells*headCellBytes)
}

// cellAt is the inverse of cellOffset.
func cellAt(offset int64) int {
	return int(offset/sectorBytes*sectorCells + min(offset%sectorBytes, 1))
}

func cellsOf(block int) cells { return cells{block * blockCells, (block + 1) * blockCells} }

func (c cells) offset() int64             { return cellOffset(c.first) }
func (c cells) length() int64             { return cellOffset(c.end) - cellOffset(c.first) }
func (c cells) overlaps(other cells) bool { return c.first < other.end && other.first < c.end }

// blocks are those that the range touches.
func (c cells) blocks() (first, end int) {
	return c.first / blockCells, (c.end + blockCells - 1) / blockCells
}

func (c cells) covers(block int) bool {
	return c.first <= block*blockCells && (block+1)*blockCells <= c.end
}

// widened rounds the range out to multiples of unit cells.
func (c cells) widened(unit int) cells {
	return cells{c.first / unit * unit, (c.end + unit - 1) / unit * unit}
}

// value is what a cell holds: the number of a write, or one of these.
type value uint32

const (
	zeros value = 0
	// undefined stands for any bytes: those of a trim, or of new space.
	undefined value = math.MaxUint32 - iota
	// corrupted stands for any bytes or an error. A disk lied while no checksum applied.
	corrupted
	// garbage is what is made of bytes that no write has put in that place.
	garbage
)

// sealed is set in the number of a write whose sectors end with their own CRC, as the records
// of file systems do. All versions of such a block have the same CRC.
const sealed value = 1 << 30

func (v value) String() string {
	switch {
	case v == undefined:
		return "undefined"
	case v == corrupted:
		return "corrupted"
	case v == garbage:
		return "garbage"
	case v&sealed != 0:
		return fmt.Sprint(uint32(v&^sealed), " (sealed)")
	}
	return fmt.Sprint(uint32(v))
}

// A sector starts with a tag, and ends with the tag again and a seal. A tag has the value,
// and the sector's own number to expose misplacement.
const tagBytes, sealBytes = 8, 4

var (
	zeroBlock  [blockBytes]byte
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

func tagOf(sector int, v value) uint64 { return uint64(sector+1)<<32 | uint64(v) }

func readTag(p []byte) (sector int, v value) {
	tag := binary.LittleEndian.Uint64(p)
	return int(tag>>32) - 1, value(tag)
}

// stamp fills zeroed sectors with a value.
func stamp(p []byte, firstSector int, v value) {
	for i := range len(p) / sectorBytes {
		body, seal := p[i*sectorBytes:][:sectorBytes-sealBytes], p[(i+1)*sectorBytes-sealBytes:]
		binary.LittleEndian.PutUint64(body, tagOf(firstSector+i, v))
		copy(body[len(body)-tagBytes:], body[:tagBytes])
		if v&sealed != 0 {
			binary.LittleEndian.PutUint32(seal, crc32.Checksum(body, castagnoli))
		}
	}
}

func (c cells) stamped(v value) []byte {
	sectors := c.widened(sectorCells)
	p := make([]byte, sectors.length())
	stamp(p, sectors.first/sectorCells, v)
	return p[c.offset()-sectors.offset():][:c.length()]
}

// cellValue is the inverse of stamped, for the cell at the start of p.
func cellValue(p []byte, cell int) value {
	p = p[:cellOffset(cell+1)-cellOffset(cell)]
	tag, filler, seal := p[:tagBytes], p[tagBytes:], zeroBlock[:sealBytes]
	if cell%sectorCells == 1 {
		filler, tag, seal = p[:len(p)-tagBytes-sealBytes], p[len(p)-tagBytes-sealBytes:], p[len(p)-sealBytes:]
	}
	sector, v := readTag(tag)
	switch {
	case !bytes.Equal(filler, zeroBlock[:len(filler)]):
		return garbage
	case v == zeros && sector != -1, v != zeros && sector != cell/sectorCells:
		return garbage
	case v&sealed == 0 && binary.LittleEndian.Uint32(seal) != 0:
		return garbage
	case v&sealed != 0 && cell%sectorCells == 1 && !bytes.Equal(p, cells{cell, cell + 1}.stamped(v)):
		return garbage
	}
	return v
}

// values is the inverse of stamped, for each cell.
func (c cells) values(p []byte) []value {
	values := make([]value, c.end-c.first)
	for i := range values {
		values[i] = cellValue(p[cellOffset(c.first+i)-c.offset():], c.first+i)
	}
	return values
}

// valueOf is for messages. It goes by the first cell of the sector at the start of p.
func valueOf(p []byte, sector int) value { return cellValue(p, sector*sectorCells) }
