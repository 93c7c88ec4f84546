package array

import (
	"fmt"
	"sync"
	"sync/atomic"
	"syscall"
)

// gate refuses the requests that cannot be served, and counts what Close must wait for.
type gate struct {
	sizeBytes  atomic.Int64 // only grows
	unfinished int          // client requests and fetches
	idle       sync.Cond
	closed     bool
	drained    bool // closed, and no request is left
}

// check says why a request is refused. outside is the error for a range that is not within the volume.
func (g *gate) check(offset, length int64, outside syscall.Errno) error {
	if g.closed {
		return fmt.Errorf("the array is closed: %w", syscall.ESHUTDOWN)
	}
	if offset < 0 || length < 0 {
		outside = syscall.EINVAL
	} else if length <= g.sizeBytes.Load()-offset {
		return nil
	}
	return fmt.Errorf("%d bytes at offset %d are outside the volume of %d bytes: %w", length, offset, g.sizeBytes.Load(), outside)
}

func (g *gate) end() {
	if g.unfinished--; g.unfinished == 0 && g.closed {
		g.idle.Broadcast()
	}
}
