// Package header is the format of a cache disk: its header, and where everything else lies.
package header

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
)

const (
	// Version is the newest format that this code reads, and the one that it writes.
	Version = 1
	// Offset and Bytes cover both copies of the header, each at the start of a block.
	Offset = blockdev.BlockBytes
	Bytes  = 2 * blockdev.BlockBytes
	// A copy fits the smallest sector, so a power cut cannot tear it. It ends with its CRC.
	copyBytes = 512
	sumOffset = copyBytes - 4
)

// Reasons why Decode found no header.
var (
	ErrNone    = errors.New("no cache disk header")
	ErrDamaged = errors.New("a damaged cache disk header")
	ErrNewer   = errors.New("a cache disk of a newer format")
)

// Header is stored in this order, little-endian and unpadded, after the magic and the version.
type Header struct {
	// Index is the disk's bit in the members' mark.
	Index uint32
	// Set names the cache disks that the array has had since it last had none.
	Array, Set [16]byte
	// Sequence counts this disk's headers. The copy with the higher one holds.
	Sequence uint64
	// Epoch is the mark that the disk belongs to. Previous is the mark before that, for as
	// long as the members may not have stored the new one, and otherwise zero.
	Epoch, Previous uint64

	LogBytes int64
	// Salt is in every record, so that nothing which a client wrote can pass for one.
	Salt uint64
	// Tail is the position of the oldest record that counts. Records before Durable were
	// flushed, and those from there on must be of this Epoch.
	Tail, Durable int64
	// MarkedTail is a tail that the members' mark has had. Members with an earlier one are an old copy.
	MarkedTail int64

	// SavedLines of the read cache were described at a clean stop, with the CRC SavedSum.
	SavedLines int64
	SavedSum   uint32
	// Logging is set while the log may hold the only copy of some data.
	Logging bool
}

// NextEpoch returns an epoch later than the given one. Its high half counts, and its low
// half is random, which tells apart two histories that have counted equally far.
func NextEpoch(latest uint64, random uint32) uint64 { return (Age(latest)+1)<<32 | uint64(random) }

// Age is the number of starts and clean stops that led to an epoch.
func Age(epoch uint64) uint64 { return epoch >> 32 }

// Encode returns both copies, to be written at Offset.
func (h Header) Encode() []byte {
	area := blockdev.AlignedBuffer(Bytes)
	fields := binary.LittleEndian.AppendUint32(append(area[:0], probe.CacheMagic...), Version)
	if _, err := binary.Append(fields, binary.LittleEndian, h); err != nil {
		panic(err) // every field has a fixed size
	}
	binary.LittleEndian.PutUint32(area[sumOffset:], payload.Sum(area[:sumOffset]))
	copy(area[blockdev.BlockBytes:], area[:copyBytes])
	return area
}

// Decode returns the later of the copies in the Bytes at Offset.
func Decode(area []byte) (latest Header, err error) {
	err = ErrNone
	for offset := 0; offset < Bytes; offset += blockdev.BlockBytes {
		h, copyErr := decodeCopy(area[offset : offset+copyBytes])
		switch {
		case errors.Is(copyErr, ErrNewer):
			return Header{}, copyErr
		case copyErr == nil && (err != nil || h.Sequence > latest.Sequence):
			latest, err = h, nil
		case errors.Is(err, ErrNone):
			err = copyErr
		}
	}
	return latest, err
}

func decodeCopy(sector []byte) (h Header, err error) {
	fields, ours := bytes.CutPrefix(sector, []byte(probe.CacheMagic))
	if !ours {
		return h, ErrNone
	}
	if binary.LittleEndian.Uint32(sector[sumOffset:]) != payload.Sum(sector[:sumOffset]) {
		return h, ErrDamaged
	}
	if version := binary.LittleEndian.Uint32(fields); version > Version {
		return h, fmt.Errorf("%w (%d, and this ssrd reads up to %d)", ErrNewer, version, Version)
	}
	if _, err := binary.Decode(fields[4:], binary.LittleEndian, &h); err != nil || !h.plausible() {
		return Header{}, ErrDamaged
	}
	return h, nil
}

func (h Header) plausible() bool {
	return h.Index < MaxDisks && (h.LogBytes == 0 || ValidLogBytes(h.LogBytes)) && 0 <= h.Tail && h.Tail <= h.Durable && h.SavedLines >= 0
}
