package checksum

import (
	"hash/crc32"
	"slices"

	"github.com/zeebo/xxh3"

	"ssrd/internal/disk/blockdev"
)

// Sum is what the table says of a block: 32 bits of checksum or a reserved value, and two flags.
type Sum uint64

const (
	// absent stands for a sum that memory does not have.
	absent Sum = iota
	// Unknown is for a block that has no checksum yet.
	Unknown
	// Trimmed is for a block whose content is undefined, and may even vary.
	Trimmed
	firstKnown

	// Zeros is the checksum of a block of zeros under either hash, so holes need no converting.
	Zeros Sum = 0x98f94189

	flagShift     = 32
	xxh3Flag  Sum = 1 << flagShift
	lostFlag  Sum = 2 << flagShift
)

// Known reports whether a block can be verified.
func (s Sum) Known() bool { return Sum(uint32(s)) >= firstKnown }

// Weak reports whether other versions of the block may have the same checksum.
func (s Sum) Weak() bool { return s.Known() && s&xxh3Flag == 0 && s.Found() != Zeros }

// Lost reports whether the block was found to have no good copy, and has not been written since.
func (s Sum) Lost() bool { return s&lostFlag != 0 }

// AsLost keeps the checksum, by which a good copy may yet be recognised.
func (s Sum) AsLost() Sum { return s | lostFlag }

// Found undoes AsLost.
func (s Sum) Found() Sum { return s &^ lostFlag }

// Matches reports whether a block has this checksum.
func (s Sum) Matches(block []byte) bool {
	if s&xxh3Flag != 0 {
		return XXH3.Of(block) == s.Found()
	}
	return s.Known() && CRC32C.Of(block) == s.Found()
}

// Hash is a way to work out checksums.
type Hash uint8

const (
	// CRC32C is that of format 2. It is linear, so all versions of a record that ends with its own
	// CRC32C have the same one. ext4 has such records.
	CRC32C Hash = iota
	// XXH3 is the low half of the 64-bit hash.
	XXH3
)

var (
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)
	xxh3OfZeros = xxh3.Hash(make([]byte, blockdev.BlockBytes))
)

// unreserved moves a hash out of the way of the reserved values.
func unreserved(hash uint32) Sum {
	if !Sum(hash).Known() {
		return Sum(hash) + firstKnown
	}
	return Sum(hash)
}

// Of returns the checksum of one block.
func (h Hash) Of(block []byte) Sum {
	if h == CRC32C {
		return unreserved(crc32.Checksum(block, castagnoli))
	}
	hash := xxh3.Hash(block)
	if hash == xxh3OfZeros {
		return Zeros
	}
	sum := unreserved(uint32(hash))
	if sum == Zeros {
		sum += firstKnown // the log and the summaries know zeros by their value alone
	}
	return sum | xxh3Flag
}

// Append adds the checksum of each whole block in the buffers, wherever they are cut.
func (h Hash) Append(sums []Sum, buffers [][]byte) []Sum {
	var cut []byte // the start of a block that goes on in the next buffer
	for _, buffer := range buffers {
		for len(buffer) > 0 {
			length := min(len(buffer), blockdev.BlockBytes-len(cut))
			block := buffer[:length]
			if buffer = buffer[length:]; length < blockdev.BlockBytes {
				cut = append(cut, block...)
				block = cut
			}
			if len(block) == blockdev.BlockBytes {
				sums, cut = append(sums, h.Of(block)), cut[:0]
			}
		}
	}
	return sums
}

// summary stands for the sums of a group. It has the values of a Sum without flags.
type summary uint32

// summarise gives Unknown if no sum is known, and absent unless one hash can verify them all.
func summarise(sums []Sum) summary {
	// This is a CRC32C of the sums, a byte at a time so that it needs no buffer.
	crc, known, flags := ^uint32(0), 0, Sum(0)
	for _, sum := range sums {
		if flags |= sum; sum.Known() {
			known++
		}
		crc ^= uint32(sum)
		for range 4 {
			crc = castagnoli[byte(crc)] ^ crc>>8
		}
	}
	switch {
	case flags.Lost(), flags&xxh3Flag != 0 && slices.ContainsFunc(sums, Sum.Weak):
	case known == 0:
		return summary(Unknown)
	case known == len(sums):
		return summary(unreserved(^crc))
	}
	return summary(absent)
}

func (s summary) known() bool { return Sum(s).Known() }
