// Package memory tells how much memory the process may use.
package memory

import (
	"math"
	"sync"

	"github.com/KimMachineGun/automemlimit/memlimit"
)

// LimitBytes is the machine's memory, or the limit of the process's cgroup if that is lower. It is
// read once.
var LimitBytes = sync.OnceValue(func() int64 { return lowest(memlimit.FromSystem, memlimit.FromCgroup) })

// lowest passes over sources that have no answer.
func lowest(sources ...memlimit.Provider) int64 {
	limit := uint64(math.MaxInt64)
	for _, source := range sources {
		if found, err := source(); err == nil && found > 0 {
			limit = min(limit, found)
		}
	}
	return int64(limit)
}
