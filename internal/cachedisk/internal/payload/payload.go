// Package payload handles the bytes of requests: cutting, copying and checksumming them.
// In a simulation there are no bytes, and all of that costs nothing.
package payload

import (
	"hash/crc32"
	"math/bits"
	"sync"

	"github.com/cespare/xxhash/v2"

	"ssrd/internal/disk/blockdev"
)

const (
	// BlockBytes is the unit that has a checksum.
	BlockBytes = blockdev.BlockBytes
	// sizeClasses are the powers of two from one block up to MaxBufferBytes.
	sizeClasses = 10
	// MaxBufferBytes is the longest buffer that Take gives.
	MaxBufferBytes = BlockBytes << (sizeClasses - 1)
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// BlockSum is the checksum of a client's block. A CRC would not do: all blocks that end with
// their own CRC have the same one, and file systems write such blocks. One version of a
// block, left over from an earlier lap or fill, would then pass for another.
func BlockSum(block []byte) uint32 { return uint32(xxhash.Sum64(block)) }

// Sum is the CRC32C of p, which is ssrd's own metadata.
func Sum(p []byte) uint32 { return crc32.Checksum(p, castagnoli) }

// ContinueSum is the CRC32C of what gave sum, followed by p.
func ContinueSum(sum uint32, p []byte) uint32 { return crc32.Update(sum, castagnoli, p) }

// Slice returns the part of buffers that holds a range of their bytes.
func Slice(buffers [][]byte, offset, length int64) (part [][]byte) {
	for _, buffer := range buffers {
		if length == 0 {
			break
		}
		if offset >= int64(len(buffer)) {
			offset -= int64(len(buffer))
			continue
		}
		taken := min(int64(len(buffer))-offset, length)
		part = append(part, buffer[offset:offset+taken])
		offset, length = 0, length-taken
	}
	return part
}

// Memory lends buffers and works on them. The zero value is for real data.
type Memory struct {
	pools [sizeClasses]sync.Pool
	// dummy stands in for every buffer of a simulation, and is otherwise nil.
	dummy []byte
}

// Simulated returns a Memory that copies nothing, and whose checksums are all zero.
func Simulated() *Memory { return &Memory{dummy: make([]byte, MaxBufferBytes)} }

func sizeClass(lengthBytes int64) int { return bits.Len64(uint64(lengthBytes-1) / BlockBytes) }

// Take returns an aligned buffer of unknown content.
func (m *Memory) Take(lengthBytes int64) []byte {
	if m.dummy != nil {
		return m.dummy[:lengthBytes]
	}
	class := sizeClass(lengthBytes)
	if buffer, ok := m.pools[class].Get().(*[]byte); ok {
		return (*buffer)[:lengthBytes]
	}
	return blockdev.AlignedBuffer(BlockBytes << class)[:lengthBytes]
}

// Give returns a buffer from Take, or nil. No disk may still hold it.
func (m *Memory) Give(buffer []byte) {
	if m.dummy == nil && buffer != nil {
		m.pools[sizeClass(int64(cap(buffer)))].Put(&buffer)
	}
}

// Sums returns the BlockSum of each block in buffers, which hold that many whole blocks.
func (m *Memory) Sums(buffers [][]byte, blocks int64) []uint32 {
	sums := make([]uint32, blocks)
	if m.dummy != nil {
		return sums
	}
	var digest xxhash.Digest
	offset := 0
	for _, buffer := range buffers {
		for len(buffer) > 0 {
			if offset%BlockBytes == 0 {
				digest.Reset()
			}
			length := min(len(buffer), BlockBytes-offset%BlockBytes)
			_, _ = digest.Write(buffer[:length]) // it never fails
			sums[offset/BlockBytes] = uint32(digest.Sum64())
			buffer, offset = buffer[length:], offset+length
		}
	}
	return sums
}

// Scatter fills buffers from the start of p.
func (m *Memory) Scatter(buffers [][]byte, p []byte) {
	if m.dummy == nil {
		for _, buffer := range buffers {
			p = p[copy(buffer, p):]
		}
	}
}

// Gather copies buffers to the start of p.
func (m *Memory) Gather(p []byte, buffers [][]byte) {
	if m.dummy == nil {
		for _, buffer := range buffers {
			p = p[copy(p, buffer):]
		}
	}
}
