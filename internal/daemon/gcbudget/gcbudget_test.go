package gcbudget

import (
	"runtime"
	"runtime/debug"
	"testing"
)

func collectUntil(t *testing.T, what string, reached func(limitBytes int64) bool) {
	t.Helper()
	for range 1000 {
		if runtime.GC(); reached(debug.SetMemoryLimit(-1)) {
			return
		}
	}
	t.Fatalf("the limit never %s; it is %d", what, debug.SetMemoryLimit(-1))
}

func TestLimitFollowsTheLiveHeap(t *testing.T) {
	const cacheBytes, indexBytes, wantBytes, heldBytes = 100 << 20, 7 << 20, 62 << 20, 128 << 20
	budget.Store(budgetBytes(cacheBytes, indexBytes))
	adjust(&budget)
	held := make([]byte, heldBytes)
	collectUntil(t, "rose", func(limit int64) bool { return limit > heldBytes })
	runtime.KeepAlive(held)
	collectUntil(t, "fell back", func(limit int64) bool { return limit == wantBytes })
}
