package diskmodel

import (
	"math"
	"time"

	"ssrd/internal/base/clock"
)

const (
	turnTime = time.Minute / 7200
	// trackSeek reaches the next track. A head must settle for longer before it may write.
	trackSeek, writeSettle = 600 * time.Microsecond, 800 * time.Microsecond
	// meanRootStroke is the mean square root of the distance between two random places.
	meanRootStroke = 8.0 / 15
)

// Mechanics is the Model of a HardDisk.
type Mechanics struct {
	Name string
	// MeanSeek is between random places, without the wait for the platter.
	MeanSeek time.Duration
	// The transfer rate falls from the first byte of the disk to the last.
	OuterBytesPerSecond, InnerBytesPerSecond float64
	// QueueDepth is how many of the oldest reads the disk chooses among.
	QueueDepth      int
	WriteCacheBytes int64
	// ReadAheadBytes are read beyond a request while there is nothing else to do. Makers do not
	// publish this, so in the built-in models it is an assumption.
	ReadAheadBytes int64
	// StrokeBytes is the capacity of the whole platter. A smaller disk lies at its outer edge.
	// With zero, a disk of any size spans the stroke.
	StrokeBytes int64
}

func (m Mechanics) String() string { return m.Name }

// NewDisk implements Model.
func (m Mechanics) NewDisk(clk clock.Clock, sizeBytes int64) Device {
	return &HardDisk{clock: clk, sizeBytes: sizeBytes, platter: platter{m, max(sizeBytes, m.StrokeBytes)}, read: readCache{aheadBytes: m.ReadAheadBytes}}
}

// Nearline is an 8 TB disk for servers.
func Nearline() Mechanics {
	return Mechanics{"nearline", 7700 * time.Microsecond, 265e6, 128e6, 32, 85e6, 2 << 20, 0}
}

// Desktop has a slow arm, a short queue and hardly any write cache.
func Desktop() Mechanics {
	return Mechanics{"desktop", 13 * time.Millisecond, 180e6, 100e6, 4, 1e6, 2 << 20, 0}
}

// spot is a place on the platter.
type spot struct {
	offset int64
	// along is how long a read from the start of the disk would take to get here. So the spot is
	// under the arm whenever the time is that and some whole turns.
	along time.Duration
}

// platter is the geometry of one disk.
type platter struct {
	Mechanics
	capacityBytes int64
}

// spotAt takes bits to be equally dense everywhere, so that the rate falls evenly with time.
func (p platter) spotAt(offset int64) spot {
	outer, inner, share := p.OuterBytesPerSecond, p.InnerBytesPerSecond, float64(offset)/float64(p.capacityBytes)
	here := math.Sqrt(outer*outer*(1-share) + inner*inner*share)
	return spot{offset, time.Duration(float64(offset) / ((outer + here) / 2) * float64(time.Second))}
}

// seekTime grows with the root of the distance, since the arm speeds up for half of the way.
func (p platter) seekTime(from, to spot) time.Duration {
	stroke := math.Abs(float64(to.offset-from.offset)) / float64(p.capacityBytes)
	return trackSeek + time.Duration(float64(p.MeanSeek-trackSeek)*math.Sqrt(stroke)/meanRootStroke)
}

// reachTime is how long it is from now until a head can start on a spot.
func (p platter) reachTime(now time.Duration, from, to spot, settle time.Duration) time.Duration {
	var move time.Duration
	if from.along/turnTime != to.along/turnTime {
		move = p.seekTime(from, to) + settle
	}
	reach := move + untilUnderArm(now+move, to)
	if to.offset >= from.offset { // it may simply follow the track
		reach = min(reach, untilUnderArm(now, from)+to.along-from.along)
	}
	return reach
}

func untilUnderArm(now time.Duration, s spot) time.Duration {
	return ((s.along-now)%turnTime + turnTime) % turnTime
}
