// Package repeatable runs concurrent code so that a seed decides all that it does.
//
// A synctest bubble has virtual time, but Go's runtime still chooses by chance among the
// cases of a select, timers that are due together and a map's entries, and it switches
// goroutines by real time. Package overlay changes that, in a build with the flags that
// command buildflags prints. In any other build a seed runs, but need not repeat.
//
// Three things are left to the code under test. It must not range over a map of more than
// eight entries whose keys are pointers or channels, since addresses vary. It must not wait
// for anything outside the bubble, such as a pipe. And it must not keep what an earlier seed
// has made, unless a Run of its own made it.
package repeatable

import (
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"testing"
	"testing/cryptotest"

	"ssrd/internal/rig/bubble"
)

const (
	// A collection costs as much as a short seed, so several seeds share one.
	mostGarbageBytes = 32 << 20
	// A seed that runs away is collected after all, and then need not repeat.
	memoryLimitBytes = 2 << 30
)

// Run calls f in a synctest bubble, on one processor. The seed also decides what crypto/rand
// and the functions of math/rand return. Neither t nor its parents may be parallel.
//
// Where seeds repeat, nothing interrupts an endless loop, not even the test's timeout. SIGQUIT does.
func Run(t *testing.T, seed uint64, f func(*testing.T)) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	// The collector stops goroutines at any point, and empties pools.
	defer debug.SetGCPercent(debug.SetGCPercent(-1))
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(memoryLimitBytes))
	if garbageBytes() > mostGarbageBytes {
		runtime.GC()
	}
	beginSeed(seed)
	defer endSeed()
	bubble.Test(t, func(t *testing.T) {
		cryptotest.SetGlobalRandom(t, seed)
		f(t)
	})
}

// garbageBytes is how much the heap has grown since the last collection.
func garbageBytes() int64 {
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}, {Name: "/gc/heap/live:bytes"}}
	metrics.Read(heap)
	return int64(heap[0].Value.Uint64()) - int64(heap[1].Value.Uint64())
}
