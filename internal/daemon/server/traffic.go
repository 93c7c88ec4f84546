package server

import (
	"sync"
	"time"

	"ssrd/internal/disk/activity"
	"ssrd/internal/disk/blockdev"
	"ssrd/nbd"
)

// meteredBackend measures what clients ask of the volume. Its observe must be the server's Observe.
type meteredBackend struct {
	nbd.Backend
	mu    sync.Mutex
	meter activity.Meter
}

func (b *meteredBackend) Start(r *nbd.Request) {
	b.mu.Lock()
	b.meter.Begin()
	b.mu.Unlock()
	b.Backend.Start(r)
}

func (b *meteredBackend) observe(command nbd.Command, lengthBytes int64, latency time.Duration, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.meter.End(); err != nil {
		return
	}
	switch command {
	case nbd.CommandRead:
		b.meter.Count(blockdev.OpRead, lengthBytes, latency)
	case nbd.CommandWrite:
		b.meter.Count(blockdev.OpWrite, lengthBytes, latency)
	case nbd.CommandWriteZeroes, nbd.CommandTrim:
		b.meter.Count(blockdev.OpZero, lengthBytes, latency)
	case nbd.CommandFlush:
		b.meter.Count(blockdev.OpFlush, 0, latency)
	default:
	}
}

func (b *meteredBackend) totals() activity.Totals {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.meter.Totals()
}
