package diskmodel

import (
	"math"
	"time"

	"ssrd/internal/base/clock"
)

// Profile is the Model of a disk with no cache, and no angle to its platter.
type Profile struct {
	Name string
	// Seek is how long the disk is busy moving to another place, however near.
	Seek time.Duration
	// FullStroke is added to Seek for a move across the whole disk, and less of
	// it for a shorter move.
	FullStroke time.Duration
	// Latency is added to each request without occupying the disk.
	Latency time.Duration
	// BytesPerSecond is the transfer rate. Zero means that transfers are free.
	BytesPerSecond int64
}

func (p Profile) String() string { return p.Name }

// NewDisk implements Model.
func (p Profile) NewDisk(clk clock.Clock, sizeBytes int64) Device { return New(clk, p, sizeBytes) }

// Instant takes no time at all.
func Instant() Profile { return Profile{Name: "instant"} }

// HDD is a hard disk with one seek time.
func HDD() Profile {
	return Profile{Name: "hdd", Seek: 8 * time.Millisecond, BytesPerSecond: 200e6}
}

// SSD is a SATA flash disk.
func SSD() Profile {
	return Profile{Name: "ssd", Latency: 100 * time.Microsecond, BytesPerSecond: 500e6}
}

// Network is a volume at the far end of a network.
func Network() Profile {
	return Profile{Name: "network", Latency: time.Millisecond, BytesPerSecond: 250e6}
}

// Cheetah9LPBytes is the capacity of the SSR paper's disk.
const Cheetah9LPBytes = 17783240 * 512

// Cheetah9LP is the disk of the SSR paper's Table 1. Every move waits half a
// turn at 10,045 rpm.
func Cheetah9LP() Profile {
	return Profile{
		Name:           "cheetah9lp",
		Seek:           time.Minute / 10045 / 2,
		FullStroke:     10630 * time.Microsecond,
		BytesPerSecond: 4.9e6,
	}
}

// Slowed returns the profile of a disk on which everything takes factor times as long.
func (p Profile) Slowed(factor int64) Profile {
	longer := func(d time.Duration) time.Duration { return time.Duration(int64(d) * factor) }
	return Profile{p.Name, longer(p.Seek), longer(p.FullStroke), longer(p.Latency), p.BytesPerSecond / factor}
}

// strokeExponent bends the seek curve so that the mean seek between random
// places is 5.4/10.63 of a full stroke, as on the Cheetah 9LP.
const strokeExponent = 0.546

func (p Profile) transferTime(bytes int64) time.Duration {
	if p.BytesPerSecond == 0 {
		return 0
	}
	const longest = 1 << 60
	return time.Duration(min(float64(bytes)*float64(time.Second)/float64(p.BytesPerSecond), longest))
}

// moveTime is the cost of going distanceBytes, which is negative backwards.
func (p Profile) moveTime(distanceBytes, diskBytes int64) time.Duration {
	seek := p.Seek
	if p.FullStroke > 0 {
		stroke := math.Abs(float64(distanceBytes)) / float64(diskBytes)
		seek += time.Duration(float64(p.FullStroke) * math.Pow(stroke, strokeExponent))
	}
	if distanceBytes < 0 {
		return seek
	}
	// A short way forward passes under the head sooner than a seek would take.
	return min(seek, p.transferTime(distanceBytes))
}
