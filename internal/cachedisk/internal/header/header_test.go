package header

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

var sample = Header{
	Index: 1, Array: [16]byte{2}, Set: [16]byte{3}, Sequence: 4, Epoch: 5, Previous: 6, LogBytes: MinLogBytes,
	Salt: 8, Tail: 9, Durable: 10, MarkedTail: 7, SavedLines: 11, SavedSum: 12, Logging: true,
}

const secondCopy = Bytes / 2

func seal(sector []byte) {
	binary.LittleEndian.PutUint32(sector[508:], crc32.Checksum(sector[:508], crc32.MakeTable(crc32.Castagnoli)))
}

func TestFieldsLieWhereTheManualSays(t *testing.T) {
	want := make([]byte, 512)
	copy(want, "ssrdCACH")
	for offset, value := range map[int]uint32{8: 1, 12: 1, 16: 2, 32: 3, 48: 4, 56: 5, 64: 6, 72: MinLogBytes, 80: 8, 88: 9, 96: 10, 104: 7, 112: 11, 120: 12, 124: 1} {
		binary.LittleEndian.PutUint32(want[offset:], value)
	}
	seal(want)
	area := sample.Encode()
	if string(area[:512]) != string(want) || string(area[secondCopy:][:512]) != string(want) {
		t.Errorf("got  %x\nwant %x", area[:512], want)
	}
}

func TestTheLaterWholeCopyHolds(t *testing.T) {
	later := sample
	later.Sequence++
	for _, offset := range []int{0, secondCopy} {
		area := sample.Encode()
		copy(area[offset:], later.Encode()[:copyBytes])
		if got, err := Decode(area); got != later || err != nil {
			t.Errorf("with the later copy at %d: %+v, %v", offset, got, err)
		}
		for i := range copyBytes {
			area[offset+i] ^= 1
			if got, err := Decode(area); got != sample || err != nil {
				t.Fatalf("with byte %d damaged: %+v, %v", offset+i, got, err)
			}
			area[offset+i] ^= 1
		}
	}
}

func TestDecodeSaysWhyThereIsNoHeader(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(sector []byte)
		want  error
	}{
		"blank":                 {func(s []byte) { clear(s) }, ErrNone},
		"a flipped bit":         {func(s []byte) { s[100] ^= 1 }, ErrDamaged},
		"a later version":       {func(s []byte) { s[8]++; seal(s) }, ErrNewer},
		"a third disk":          {func(s []byte) { s[12] = MaxDisks; seal(s) }, ErrDamaged},
		"a log beyond bounds":   {func(s []byte) { s[79] = 1; seal(s) }, ErrDamaged},
		"a tail beyond durable": {func(s []byte) { s[88] = 99; seal(s) }, ErrDamaged},
	} {
		area := sample.Encode()
		c.spoil(area[:copyBytes])
		c.spoil(area[secondCopy:][:copyBytes])
		if _, err := Decode(area); !errors.Is(err, c.want) {
			t.Errorf("%s: %v, want %v", name, err, c.want)
		}
	}
}

func TestAreasDoNotOverlap(t *testing.T) {
	seed := rand.Uint64()
	t.Log("seed", seed)
	random := rand.New(rand.NewPCG(seed, 0))
	for range 10000 {
		diskBytes := MinDiskBytes + random.Int64N(1<<random.IntN(45))
		logBytes := DefaultLogBytes(diskBytes) * random.Int64N(2)
		area := ReadAreaOf(diskBytes, logBytes)
		if logBytes > 0 && !ValidLogBytes(logBytes) || area.Lines <= 0 || area.SavedOffset < LogOffset+logBytes ||
			area.LinesOffset < area.SavedOffset+area.Lines*SavedLineBytes || area.LinesOffset+area.Lines*LineBytes > diskBytes-EdgeBytes {
			t.Fatalf("a disk of %d bytes with a log of %d has %+v", diskBytes, logBytes, area)
		}
	}
}
