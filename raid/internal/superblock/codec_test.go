package superblock

import (
	"encoding/binary"
	"errors"
	"reflect"
	"slices"
	"testing"
)

func sample(members int) *Superblock {
	s := &Superblock{
		Identity: Identity{Array: UUID{1}, CreatedUnix: 7},
		Geometry: Geometry{Format: 1, Mirrors: 2, Members: members, ChunkBytes: 4096, VolumeBytes: 1 << 30, RegionBytes: 1 << 20},
		Slot:     1, Member: UUID{2, 1}, Generation: 9,
	}
	for i := range members {
		s.Slots = append(s.Slots, Slot{UUID{2, byte(i)}, Active + State(i%5), i%3 == 0, i%4 == 1, i%5 == 3, uint64(i), uint64(2 * i)})
	}
	return s
}

func encoded(s *Superblock) []byte {
	block := make([]byte, Bytes)
	s.Encode(block)
	return block
}

func TestRoundTrip(t *testing.T) {
	for _, want := range []*Superblock{{}, sample(2), sample(MaxMembers)} {
		if got, err := Decode(encoded(want)); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %+v, %v; want %+v", got, err, want)
		}
	}
}

func TestTheHeaderHasItsDocumentedSize(t *testing.T) {
	if h, s := binary.Size(header{}), binary.Size(slotRecord{}); h != headerBytes || s != slotBytes {
		t.Errorf("a header has %d bytes and a slot %d", h, s)
	}
}

func TestEveryFlippedBitIsNoticed(t *testing.T) {
	block := encoded(sample(4))
	for bit := range 8 * (headerBytes + 4*slotBytes) {
		block[bit/8] ^= 1 << (bit % 8)
		if _, err := Decode(block); !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNone) {
			t.Fatalf("bit %d: %v", bit, err)
		}
		block[bit/8] ^= 1 << (bit % 8)
	}
}

func reseal(block []byte) {
	if len(block) >= headerBytes {
		if length := int64(binary.LittleEndian.Uint32(block[16:])); length >= checkedFrom && length <= int64(len(block)) {
			binary.LittleEndian.PutUint32(block[8:], checksum(block[:length]))
		}
	}
}

func TestVersionsAndFeatures(t *testing.T) {
	for offset, want := range map[int]error{13: ErrNewer, 20: ErrNewer, 24: nil} {
		block := encoded(sample(2))
		block[offset] = 0x80
		reseal(block)
		if _, err := Decode(block); !errors.Is(err, want) {
			t.Errorf("byte %d: got %v, want %v", offset, err, want)
		}
	}
}

// FuzzDecode mends the checksum, so that the checks behind it are reached.
func FuzzDecode(f *testing.F) {
	for _, s := range []*Superblock{{}, sample(2), sample(6)} {
		f.Add(encoded(s)[:400])
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		block := slices.Clone(input)
		reseal(block)
		s, err := Decode(block)
		if err != nil || s.IsClaim() {
			return
		}
		regions := (s.ColumnBytes()-1)/s.RegionBytes + 1
		if s.Own().Member != s.Member || s.MemberBytes() <= DataOffset || regions > MaxRegions ||
			s.ColumnBytes()*int64(s.Layout().Columns) < s.VolumeBytes {
			t.Fatalf("accepted %+v", s)
		}
		if again, err := Decode(encoded(s)); err != nil || !reflect.DeepEqual(again, s) {
			t.Fatalf("%+v became %+v, %v", s, again, err)
		}
	})
}
