package writelog

import (
	"encoding/binary"

	"ssrd/internal/cachedisk/internal/payload"
)

// Each record repeats those before it. Otherwise nothing would tell whether a damaged record had
// cancelled earlier ones, and one bad block would put all of them in doubt.
const (
	// The trail lies behind the checksums of the longest record.
	trailFlagOffset = 2160
	trailOffset     = 2168
	trailLength     = 60
	echoBytes       = 32
)

// echo is a record as a later one repeats it. It is stored in this order, little-endian.
type echo struct {
	Position, FirstBlock, Blocks int64
	Digest                       uint32
	Kind                         recordKind
	FirstSectors, LastSectors, _ uint8
}

// trail is the echoes of the latest records, oldest first. Its bytes are never changed, so it can be
// read without the lock.
type trail []byte

// with may be called once on each trail.
func (t trail) with(r *record, digest uint32) trail {
	for _, field := range [...]int64{r.Position, r.FirstBlock, r.Blocks} {
		t = binary.LittleEndian.AppendUint64(t, uint64(field))
	}
	t = append(binary.LittleEndian.AppendUint32(t, digest), byte(r.Kind), r.FirstSectors, r.LastSectors, 0)
	return t[max(len(t)-trailLength*echoBytes, 0):]
}

// digestOf stands for the checksums of a record's data.
func digestOf(sums []uint32) uint32 {
	stored := make([]byte, 0, 4*len(sums))
	for _, sum := range sums {
		stored = binary.LittleEndian.AppendUint32(stored, sum)
	}
	return payload.Sum(stored)
}

// echoesIn takes a block that decodeRecord has accepted.
func echoesIn(block []byte) map[int64]echo {
	var all [trailLength]echo
	_, _ = binary.Decode(block[trailOffset:], binary.LittleEndian, &all) // the block is long enough
	echoes := map[int64]echo{}
	for _, e := range all {
		if e.record().plausible() {
			echoes[e.Position] = e
		}
	}
	return echoes
}

// record lacks the checksums.
func (e echo) record() *record {
	return &record{hasTrail: true, recordFields: recordFields{
		Position: e.Position, FirstBlock: e.FirstBlock, Blocks: e.Blocks, Kind: e.Kind, FirstSectors: e.FirstSectors, LastSectors: e.LastSectors,
	}}
}
