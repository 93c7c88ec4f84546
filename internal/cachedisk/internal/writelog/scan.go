package writelog

import (
	"fmt"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

const (
	scanChunkBlocks = 256
	// A chunk that cannot be read is tried block by block, until so many have failed.
	maxFailedBlocks = 1024
	rereadTries     = 3
)

// survey is what one drive's ring holds.
type survey struct {
	drive Disk
	ring  Ring
	// These have an element for each block of the ring.
	sums       []uint32
	unreadable []bool
	records    map[int64]*record // by position
}

// scan reads the whole ring. Following the records would be quicker, but could not tell
// the end of the log from a damaged record with flushed ones behind it.
func scan(d Disk, ring Ring, tail int64) *survey {
	s := &survey{drive: d, ring: ring, sums: make([]uint32, ring.Blocks), unreadable: make([]bool, ring.Blocks), records: map[int64]*record{}}
	buffer, failedBlocks := blockdev.AlignedBuffer(int(min(scanChunkBlocks, ring.Blocks))*blockBytes), 0
	for first := int64(0); first < ring.Blocks; first += scanChunkBlocks {
		count := min(scanChunkBlocks, ring.Blocks-first)
		chunkErr := blockdev.ReadAt(d, buffer[:count*blockBytes], ring.diskOffset(first))
		for i := range count {
			block := buffer[i*blockBytes:][:blockBytes]
			// A drive that hung with this buffer refuses all further reads.
			if chunkErr != nil && (failedBlocks >= maxFailedBlocks || blockdev.ReadAt(d, block, ring.diskOffset(first+i)) != nil) {
				s.unreadable[first+i] = true
				failedBlocks++
				continue
			}
			s.sums[first+i] = payload.BlockSum(block)
			if r := decodeRecord(block, ring); r != nil && r.Position%ring.Blocks == first+i && r.Position >= tail {
				s.records[r.Position] = r
			}
		}
	}
	return s
}

// reread returns blocks as the scan found them, so that a bad read is not copied to another drive.
func (s *survey) reread(position, count int64) (chunk []byte, err error) {
	chunk = blockdev.AlignedBuffer(int(count) * blockBytes)
	for range rereadTries {
		err = blockdev.ReadAt(s.drive, chunk, s.ring.diskOffset(position))
		for i := int64(0); i < count && err == nil; i++ {
			if !s.hasData(position+i, payload.BlockSum(chunk[i*blockBytes:][:blockBytes])) {
				s.drive.NoteBadRead()
				err = fmt.Errorf("two reads of its source at byte %d differ", s.ring.diskOffset(position+i))
			}
		}
		if err == nil {
			break
		}
	}
	return chunk, err
}

func (s *survey) readable(position int64) bool { return !s.unreadable[position%s.ring.Blocks] }

func (s *survey) hasData(position int64, sum uint32) bool {
	return s.readable(position) && s.sums[position%s.ring.Blocks] == sum
}

func (s *survey) hasRecord(r *record) bool {
	own := s.records[r.Position]
	return own != nil && own.recordFields == r.recordFields
}
