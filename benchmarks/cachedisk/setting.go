package main

import (
	"cmp"
	"time"

	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/study/diskmodel"
)

const (
	mib, gib = 1 << 20, 1 << 30

	hardDiskBytes = 16 * gib
	ssdBytes      = 2 * gib

	leastMemoryCacheBytes = 4 * mib

	// guestSlowdown keeps the guest's processor from being the limit.
	guestSlowdown = 25
)

// setting is the scale of one trial. Loads are written at full size and speed.
type setting struct {
	// Sizes are divided by shrink, and times by shorten.
	shrink, shorten, slowdown int
	memoryCacheBytes          int64
	disk                      diskmodel.Model
}

func (o options) settingFor(l load) setting {
	s := setting{disk: o.disk, shrink: cmp.Or(o.shrink, 1), slowdown: cmp.Or(o.slowdown, l.slowdown, 1)}
	if o.inGuest {
		s.shrink, s.slowdown = cmp.Or(o.shrink, l.guestShrink, 32), cmp.Or(o.slowdown, guestSlowdown)
	}
	s.shorten = s.shrink
	if l.kind == syncLoad { // It fills no cache, so its disks can stay whole.
		s.shrink = 1
	}
	s.memoryCacheBytes = max(s.sized(l.memoryCacheBytes), leastMemoryCacheBytes)
	return s
}

func (s setting) sized(bytes int64) int64 { return bytes / int64(s.shrink) }

// lasting is how long a step of that many seconds takes by the clock.
func (s setting) lasting(seconds int) time.Duration {
	return time.Duration(seconds*s.slowdown) * time.Second / time.Duration(s.shorten)
}

func (s setting) hardDisk() modeldisk.Kind {
	return modeldisk.Kind{Model: s.disk, Slowdown: s.slowdown, Shrink: s.shrink}
}

func (s setting) ssd() modeldisk.Kind {
	return modeldisk.Kind{Model: diskmodel.SSD(), Slowdown: s.slowdown}
}
