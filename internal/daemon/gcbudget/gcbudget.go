// Package gcbudget keeps the process within 1.15 times its cache plus 64 MiB, and
// the indexes of its cache disks.
//
// The cache lives outside the Go heap, so the rest is the heap's budget. A fixed
// limit would have the collector run without pause whenever clients' requests
// in flight need more than that, so the limit follows the live heap upwards.
package gcbudget

import (
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"sync/atomic"
)

const (
	// allowanceBytes is the 64 MiB less the program's own pages and the I/O rings.
	allowanceBytes = 40 << 20
	// slackBytes covers stacks, the runtime's tables, and room to allocate.
	slackBytes = 16 << 20
)

// budget is zero until the first Start. There is one collector, and so one for the process.
var budget atomic.Int64

// Start governs the collector for the rest of the process's life, unless the
// user has done so with GOMEMLIMIT or GOGC. A later call changes the sizes.
func Start(cacheBytes, indexBytes int64) {
	if os.Getenv("GOMEMLIMIT") == "" && os.Getenv("GOGC") == "" && budget.Swap(budgetBytes(cacheBytes, indexBytes)) == 0 {
		adjust(&budget)
	}
}

// adjust sets the limit, and runs again after the next collection.
func adjust(budgetBytes *atomic.Int64) {
	live := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(live)
	liveBytes := int64(live[0].Value.Uint64())
	debug.SetMemoryLimit(max(budgetBytes.Load(), liveBytes+liveBytes/8+slackBytes))
	runtime.AddCleanup(new(*byte), adjust, budgetBytes)
}

func budgetBytes(cacheBytes, indexBytes int64) int64 {
	return cacheBytes/100*15 + allowanceBytes + indexBytes
}
