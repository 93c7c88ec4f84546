package writelog

import (
	"encoding/binary"
	"hash/crc32"
	"reflect"
	"testing"
)

var sampleRing = Ring{Blocks: 1024, Salt: 1}

func sampleRecord() *record {
	return &record{recordFields{
		Salt: 1, Epoch: 2, Position: 5, Tail: 3, Durable: 4, FirstBlock: 6, Blocks: 2, Kind: dataRecord, FirstSectors: 0xf0, LastSectors: 0x0f,
	}, []uint32{7, 8}, true}
}

func encoded(r *record) []byte {
	block := make([]byte, blockBytes)
	r.encode(block, trail(nil).with(r, digestOf(r.sums)))
	return block
}

func TestFieldsLieWhereTheManualSays(t *testing.T) {
	want := make([]byte, 4096)
	copy(want, "ssrdLOGr")
	for offset, value := range map[int]byte{
		8: 1, 16: 2, 24: 5, 32: 3, 40: 4, 48: 6, 56: 2, 64: 1, 65: 0xf0, 66: 0x0f, 67: 7, 71: 8,
		2160: 1, 2168: 5, 2176: 6, 2184: 2, 2196: 1, 2197: 0xf0, 2198: 0x0f,
	} {
		want[offset] = value
	}
	binary.LittleEndian.PutUint32(want[2192:], crc32.Checksum(want[67:75], crc32.MakeTable(crc32.Castagnoli)))
	binary.LittleEndian.PutUint32(want[4092:], crc32.Checksum(want[:4092], crc32.MakeTable(crc32.Castagnoli)))
	if got := encoded(sampleRecord()); string(got) != string(want) {
		t.Errorf("got  %x\nwant %x", got[:2200], want[:2200])
	}
	if got := decodeRecord(want, sampleRing); !reflect.DeepEqual(got, sampleRecord()) {
		t.Errorf("decoded as %+v", got)
	}
}

func TestTheLongestRecordKeepsEveryChecksum(t *testing.T) {
	r := sampleRecord()
	r.Blocks, r.sums = maxRecordBlocks, make([]uint32, maxRecordBlocks)
	for i := range r.sums {
		r.sums[i] = ^uint32(i)
	}
	if !reflect.DeepEqual(decodeRecord(encoded(r), sampleRing), r) {
		t.Error("it came back changed")
	}
}

func TestOnlyAWholeRecordOfThisRingCounts(t *testing.T) {
	block := encoded(sampleRecord())
	for i := range block {
		block[i] ^= 1
		if decodeRecord(block, sampleRing) != nil {
			t.Fatalf("damage to byte %d went unnoticed", i)
		}
		block[i] ^= 1
	}
	for name, spoil := range map[string]func(*record){
		"another salt":        func(r *record) { r.Salt++ },
		"an unknown kind":     func(r *record) { r.Kind = cancelRecord + 1 },
		"too many blocks":     func(r *record) { r.Blocks = maxRecordBlocks + 1 },
		"no blocks":           func(r *record) { r.Blocks = 0 },
		"a negative position": func(r *record) { r.Position = -1 },
		"a negative block":    func(r *record) { r.FirstBlock = -1 },
	} {
		r := sampleRecord()
		if spoil(r); decodeRecord(encoded(r), sampleRing) != nil {
			t.Errorf("a record with %s counts", name)
		}
	}
}
