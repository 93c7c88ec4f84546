package testtool

import "runtime"

// HeapBytes returns the size of all that is still reachable.
func HeapBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}
