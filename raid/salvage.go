package raid

import (
	"fmt"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/layout"
	"ssrd/raid/internal/superblock"
)

// Remnant is what one disk holds of a block. No checksum has vouched for it.
type Remnant struct {
	Disk string `json:"disk"`
	Slot int    `json:"slot"`
	// Outdated is set if the disk may have missed a write to the block.
	Outdated bool `json:"outdated"`
	// Data has 4 KiB, unless Problem says why it could not be read.
	Data    []byte `json:"data,omitempty"`
	Problem string `json:"problem,omitempty"`
}

// Salvage reads the block at an offset, which is a multiple of 4,096, from every member and former
// member that has a place for it. It is for blocks that are lost, and writes nothing.
func (v *Volume) Salvage(offset int64) ([]Remnant, error) {
	switch size := v.sizeBytes.Load(); {
	case v.closing.Load():
		return nil, errClosed
	case offset < 0 || offset >= size:
		return nil, fmt.Errorf("offset %d lies outside the volume, which has %d bytes", offset, size)
	case offset%blockdev.BlockBytes != 0:
		return nil, fmt.Errorf("offset %d is not a multiple of %d", offset, blockdev.BlockBytes)
	}
	striping := v.striping.Load()
	l, _ := striping.At(offset, blockdev.BlockBytes)
	span := l.Span(offset, blockdev.BlockBytes, 0)
	var remnants []Remnant
	for _, found := range v.mirrors()[span.Column].Salvage(span.ColumnOffset) {
		remnant := Remnant{Disk: found.Disk, Slot: found.Slot, Outdated: found.Outdated, Data: found.Data}
		if found.Err != nil {
			remnant.Problem = found.Err.Error()
		}
		remnants = append(remnants, remnant)
	}
	if v.hasMoved(striping, offset, blockdev.BlockBytes) {
		return v.Salvage(offset)
	}
	return remnants, nil
}

// Locate gives the slots that hold a byte of the volume, and its offset on each of their disks.
func (s Status) Locate(offset int64) (slots []int, memberOffset int64) {
	width := s.Level.mirrors()
	if len(s.Members) < width || s.ChunkBytes <= 0 {
		return nil, 0
	}
	members := len(s.Members)
	if r := s.Restripe; r != nil && offset >= r.MovedBytes {
		members = r.FromMembers
	}
	span := layout.Layout{ChunkBytes: s.ChunkBytes, Columns: members / width}.Span(offset, 1, 0)
	for i := range width {
		slots = append(slots, span.Column*width+i)
	}
	return slots, superblock.DataOffset + span.ColumnOffset
}
