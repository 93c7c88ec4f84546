package layout

import (
	"slices"
	"testing"
)

type place struct {
	column int
	offset int64
}

func placeOf(s Striping, volumeOffset int64) place {
	l, _ := s.At(volumeOffset, 1)
	column, offset := l.Locate(volumeOffset)
	return place{column, offset}
}

// eachStriping tries every watermark of every small restripe.
func eachStriping(try func(s Striping, toBytes int64)) {
	for _, columns := range [][2]int{{1, 2}, {1, 4}, {2, 3}, {2, 4}, {3, 4}, {4, 7}} {
		for fromBytes := int64(1); fromBytes <= 40; fromBytes++ {
			from, to := Layout{3, columns[0]}, Layout{3, columns[1]}
			toBytes := from.ColumnBytes(fromBytes) * int64(to.Columns)
			for s := Begin(from, to, fromBytes); s.MovedBytes < toBytes; s.MovedBytes++ {
				try(s, toBytes)
			}
		}
	}
}

// holders has the byte in each place that holds one.
func holders(s Striping) map[place]int64 {
	held := map[place]int64{}
	for offset := range max(s.FromBytes, s.MovedBytes) {
		held[placeOf(s, offset)] = offset
	}
	return held
}

func TestReachIsTheFirstByteThatWouldOverwriteAnother(t *testing.T) {
	eachStriping(func(s Striping, toBytes int64) {
		held, done, want := holders(s), Settled(s.To), s.MovedBytes
		for ; want < toBytes; want++ {
			if _, taken := held[placeOf(done, want)]; taken {
				break
			}
		}
		if got := min(s.Reach(), toBytes); got != want || got == s.MovedBytes {
			t.Fatalf("%+v reaches %d, want %d and some progress", s, got, want)
		}
	})
}

func TestARestripeBeginsWithEveryByteInItsOldPlace(t *testing.T) {
	eachStriping(func(s Striping, _ int64) {
		for offset := range s.FromBytes {
			if first := Begin(s.From, s.To, s.FromBytes); placeOf(first, offset) != placeOf(Settled(s.From), offset) {
				t.Fatalf("%+v has moved byte %d", first, offset)
			}
		}
	})
}

func TestContentsAreTheBytesThatLieInAColumn(t *testing.T) {
	eachStriping(func(s Striping, toBytes int64) {
		held, columnBytes := holders(s), toBytes/int64(s.To.Columns)
		for column := range s.To.Columns {
			var got, want []int64
			for offset, length := range s.Contents(column, 1, columnBytes-1) {
				for i := range length {
					got = append(got, offset+i)
				}
			}
			for at := int64(1); at < columnBytes; at++ {
				if offset, ok := held[place{column, at}]; ok {
					want = append(want, offset)
				}
			}
			if slices.Sort(got); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
				t.Fatalf("%+v has %v in column %d, want %v", s, got, column, want)
			}
		}
	})
}

func TestMovedSinceNoticesEveryByteInAnotherPlace(t *testing.T) {
	eachStriping(func(s Striping, _ int64) {
		next := s
		next.MovedBytes++
		for _, pair := range [][2]Striping{{Settled(s.From), s}, {s, next}, {s, Settled(s.To)}, {s, Begin(s.To, Layout{3, 9}, 1<<20)}} {
			for offset := range s.FromBytes {
				moved, said := placeOf(pair[0], offset) != placeOf(pair[1], offset), pair[1].MovedSince(pair[0], offset, 1)
				if moved && !said || pair[1] == next && said != (offset == s.MovedBytes) {
					t.Fatalf("from %+v to %+v, byte %d: moved %v, said %v", pair[0], pair[1], offset, moved, said)
				}
			}
		}
	})
}
