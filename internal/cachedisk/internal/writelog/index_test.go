package writelog

import (
	"math/rand/v2"
	"testing"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/rig/testtool"
)

// BenchmarkIndexMemory checks memoryPerBlock on the largest ring, once it has gone round
// three times. Long records fill it with the most blocks, and short ones with the most zones.
func BenchmarkIndexMemory(b *testing.B) {
	const ringBlocks = header.MaxLogBytes / blockBytes
	for name, recordBlocks := range map[string]int64{"short": 1, "long": maxRecordBlocks} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				random, before := rand.New(rand.NewPCG(1, 2)), testtool.HeapBytes()
				d := &drain{index: newIndex(ringBlocks), pace: pace{ringBlocks: ringBlocks}}
				var tail int64
				r := &record{recordFields{Blocks: recordBlocks, Kind: dataRecord}, make([]uint32, recordBlocks), true}
				for ; r.Position < 3*ringBlocks; r.Position = r.end() {
					d.index.free(tail, r.end()-ringBlocks)
					tail = max(tail, r.end()-ringBlocks)
					r.FirstBlock = random.Int64N(1 << 36)
					d.index.apply(r)
				}
				d.restartAt(tail)
				d.startBatch(r.Position)
				d.startBatch(r.Position)
				perBlock := float64(testtool.HeapBytes()-before) / float64(len(d.index.slots))
				if b.ReportMetric(perBlock, "B/block"); perBlock > memoryPerBlock || len(d.batches) != 2 {
					b.Errorf("%.1f bytes for each block, and %d are stated", perBlock, memoryPerBlock)
				}
			}
		})
	}
}
