package writelog

import (
	"fmt"
	"slices"
	"sync"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
)

const (
	scanChunkBlocks = 256
	// A chunk that cannot be read is tried block by block, until so many have failed.
	maxFailedBlocks = 1024
	rereadTries     = 3
)

// sight is what a survey knows of a block.
type sight uint8

const (
	untried sight = iota
	// inFailedChunk has not been tried by itself.
	inFailedChunk
	seen
	failedAlone
)

// survey is what one disk's ring holds, as far as it has been read.
type survey struct {
	Source
	ring Ring
	tail int64
	// These have an element for each block of the ring.
	sights  []sight
	sums    []uint32
	records map[int64]*record // by position
	// A disk that hung with the buffer refuses all further reads.
	buffer       []byte
	failedBlocks int
}

func newSurvey(source Source, ring Ring, tail int64) *survey {
	return &survey{
		Source: source, ring: ring, tail: tail, sights: make([]sight, ring.Blocks), sums: make([]uint32, ring.Blocks), records: map[int64]*record{},
		buffer: blockdev.AlignedBuffer(int(min(scanChunkBlocks, ring.Blocks)) * blockBytes),
	}
}

// scan reads the whole ring. Following the records would be quicker, but could not tell
// the end of the log from a damaged record with flushed ones behind it.
//
// A bad sector can take a disk half a minute. So after its first error, a disk is asked only for
// what no other has.
func scan(surveys []*survey) {
	var scans sync.WaitGroup
	for _, s := range surveys {
		scans.Go(func() {
			for first := int64(0); first < s.ring.Blocks && s.readChunk(first); first += scanChunkBlocks {
			}
		})
	}
	scans.Wait()
	for block := range surveys[0].ring.Blocks {
		for _, limit := range []sight{untried, inFailedChunk} {
			for _, s := range surveys {
				if s.sights[block] == limit && !slices.ContainsFunc(surveys, func(s *survey) bool { return s.readable(block) }) {
					s.tryHarder(block)
				}
			}
		}
	}
}

// look reads a position, unless it has been tried.
func (s *survey) look(position int64) {
	for block := position % s.ring.Blocks; s.sights[block] < seen; {
		s.tryHarder(block)
	}
}

func (s *survey) tryHarder(block int64) {
	if s.sights[block] == untried {
		s.readChunk(block / scanChunkBlocks * scanChunkBlocks)
	} else if s.failedBlocks >= maxFailedBlocks || !s.read(block, 1) {
		s.sights[block] = failedAlone
		s.failedBlocks++
	}
}

func (s *survey) readChunk(first int64) (ok bool) {
	count := min(scanChunkBlocks, s.ring.Blocks-first)
	if s.read(first, count) {
		return true
	}
	for i := range count {
		s.sights[first+i] = inFailedChunk
	}
	return false
}

func (s *survey) read(first, count int64) (ok bool) {
	if blockdev.ReadAt(s.Disk, s.buffer[:count*blockBytes], s.ring.diskOffset(first)) != nil {
		return false
	}
	for i := range count {
		block := s.buffer[i*blockBytes:][:blockBytes]
		s.sights[first+i], s.sums[first+i] = seen, payload.BlockSum(block)
		if r := decodeRecord(block, s.ring); r != nil && s.Standing != DataOnly && r.Position%s.ring.Blocks == first+i && r.Position >= s.tail {
			s.records[r.Position] = r
		}
	}
	return true
}

// reread returns blocks as the scan found them, so that a bad read is not copied to another drive.
func (s *survey) reread(position, count int64) (chunk []byte, err error) {
	chunk = blockdev.AlignedBuffer(int(count) * blockBytes)
	for range rereadTries {
		err = blockdev.ReadAt(s.Disk, chunk, s.ring.diskOffset(position))
		for i := int64(0); i < count && err == nil; i++ {
			if !s.hasData(position+i, payload.BlockSum(chunk[i*blockBytes:][:blockBytes])) {
				s.Disk.NoteBadRead()
				err = fmt.Errorf("two reads of its source at byte %d differ", s.ring.diskOffset(position+i))
			}
		}
		if err == nil {
			break
		}
	}
	return chunk, err
}

func (s *survey) readable(position int64) bool { return s.sights[position%s.ring.Blocks] == seen }

func (s *survey) hasData(position int64, sum uint32) bool {
	return s.readable(position) && s.sums[position%s.ring.Blocks] == sum
}

func (s *survey) hasRecord(r *record) bool {
	own := s.records[r.Position]
	return own != nil && own.recordFields == r.recordFields
}
