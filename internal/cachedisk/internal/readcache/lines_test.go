package readcache

import (
	"fmt"
	"math/rand/v2"
	"testing"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/rig/testtool"
)

// BenchmarkIndexMemory checks MemoryPerLine once every line has been replaced twice. A map
// doubles as it grows, so the sizes cover one doubling.
func BenchmarkIndexMemory(b *testing.B) {
	ssd := soundDrive{}
	for _, lines := range []int64{200_000, 230_000, 270_000, 330_000, 400_000} {
		b.Run(fmt.Sprint(lines), func(b *testing.B) {
			for b.Loop() {
				random, before := rand.New(rand.NewPCG(1, 2)), testtool.HeapBytes()
				c := New(Config{Disks: []Disk{{ssd, header.ReadArea{Lines: lines}}}})
				for range 3 * lines {
					number := random.Int64N(1 << 40)
					c.ghosts.missedBefore(number)
					c.lines.add(number)
				}
				perLine := float64(testtool.HeapBytes()-before) / float64(len(c.lines.places))
				if b.ReportMetric(perLine, "B/line"); perLine > MemoryPerLine {
					b.Errorf("%.1f bytes for each line, and %d are stated", perLine, MemoryPerLine)
				}
			}
		})
	}
}

// soundDrive is for tests that do no I/O.
type soundDrive struct{ Drive }

func (soundDrive) Sound() bool { return true }
