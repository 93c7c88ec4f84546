package export

import (
	"sync"

	"ssrd/internal/disk/blockdev"
	"ssrd/nbd"
)

const maxMapWorkers = 4

// Extents tells data from holes. It must come from the layer right below the array.
type Extents func(offset, length int64) ([]blockdev.Extent, error)

// mapper answers BLOCK_STATUS. Finding holes blocks, so it is done by a few
// goroutines that live only while there is work.
type mapper struct {
	extents Extents

	mu      sync.Mutex
	waiting []*nbd.Request // bounded by the server's limit on requests in flight
	workers int
}

func (m *mapper) start(r *nbd.Request) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.waiting = append(m.waiting, r)
	if m.workers < maxMapWorkers {
		m.workers++
		go m.work()
	}
}

func (m *mapper) work() {
	for r := m.next(); r != nil; r = m.next() {
		extents, err := m.extents(r.Offset, r.Length)
		for _, extent := range extents {
			if !r.AddExtent(extent.Length, extent.Hole) {
				break
			}
		}
		r.Done(err)
	}
}

// next retires the worker when it returns nil.
func (m *mapper) next() *nbd.Request {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.waiting) == 0 {
		m.waiting = nil
		m.workers--
		return nil
	}
	r := m.waiting[0]
	m.waiting = m.waiting[1:]
	return r
}
