package flashy

import (
	"time"

	"ssrd/internal/predict"
)

const (
	pollingInterval    = 500 * time.Millisecond
	minScale, maxScale = 0.25, 8
)

// pace sets how far ahead scans are read.
type pace struct {
	interval int64
	began    time.Duration
	scale    float64

	linearBytes, waitedBytes, issuedBytes int64
}

func newPace() pace { return pace{scale: 1} }

func (p *pace) poll(now time.Duration) {
	if now-p.began < pollingInterval {
		return
	}
	switch {
	case p.waitedBytes*20 > p.linearBytes:
		p.scale = min(p.scale*2, maxScale)
	case p.waitedBytes == 0 && p.issuedBytes > p.linearBytes:
		p.scale = max(p.scale*0.75, minScale)
	}
	*p = pace{interval: p.interval + 1, began: now, scale: p.scale}
}

func (p *pace) note(s *scan, read predict.Read) {
	p.linearBytes += read.Length
	if s.aheadBytes > 0 && (read.Late || read.MissBytes > 0) {
		p.waitedBytes += read.Length
	}
}

func (p *pace) depthBytes(s *scan, env predict.Environment) int64 {
	wanted := int64(p.scale * float64(max(s.intervalBytes, s.previousBytes)))
	return max(min(wanted, s.runBytes/2, env.RoomBytes/8), s.last.Length)
}
