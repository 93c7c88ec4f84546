package replay

import (
	"errors"
	"fmt"
	"io"
	"time"

	"ssrd/array"
	"ssrd/internal/base/clock"
	"ssrd/internal/study/diskmodel"
	"ssrd/internal/study/trace"
	"ssrd/raid"
)

// Config is the machine that a trace is played on, and how.
type Config struct {
	Workload
	// Array's VirtualTime is set by Run.
	Array      array.Options
	Level      raid.Level
	Members    int
	ChunkBytes int64
	Disk       diskmodel.Model
	CacheDisks CacheDisks
	// SizeBytes is the least that the volume must hold.
	SizeBytes int64
}

// maxMembers is far beyond any real array, and keeps a slip from using all memory.
const maxMembers = 1024

// Validate finds what is wrong with c before a trace is read.
func (c Config) Validate() error {
	if err := c.Array.Validate(); err != nil {
		return err
	}
	clk := &clock.Virtual{}
	volume, _, err := c.newVolume(clk)
	if err != nil {
		return err
	}
	layer, err := newCacheLayer(c.CacheDisks, volume, clk)
	if err != nil {
		return err
	}
	return layer.close(volume)
}

func (c Config) newVolume(clk clock.Clock) (*raid.Volume, diskmodel.Set, error) {
	if c.Members < 2 || c.Members > maxMembers {
		return nil, nil, fmt.Errorf("cannot model %d members: use 2 to %d", c.Members, maxMembers)
	}
	columns := int64(c.Members)
	if c.Level == raid.Level10 {
		columns /= 2
	}
	// The spare row makes up for rounding down, here and in the layout.
	disks := diskmodel.NewSet(clk, c.Disk, c.Members, c.SizeBytes/columns+c.ChunkBytes)
	volume, err := raid.Model(c.Level, c.ChunkBytes, disks.Devices())
	return volume, disks, err
}

// Run plays source in virtual time.
func Run(source Source, config Config) (Result, error) {
	s := &simulation{feed: feed{Workload: config.Workload, source: source}}
	volume, disks, err := config.newVolume(&s.clock)
	if err != nil {
		return Result{}, err
	}
	config.Array.VirtualTime = &s.clock
	if s.layer, err = newCacheLayer(config.CacheDisks, volume, &s.clock); err != nil {
		return Result{}, err
	}
	if s.array, err = s.layer.newArray(volume, config.Array); err != nil {
		return Result{}, errors.Join(err, s.layer.close(volume))
	}
	s.disks = disks
	s.result = Result{Prefetch: config.Array.Prefetch, CacheBytes: config.Array.CacheBytes, DiskModel: config.Disk.String()}
	s.result.Latency = &Histogram{}
	if err := s.play(); err != nil {
		// Close would wait for requests that only the stopped clock can finish.
		return Result{}, err
	}
	return s.result, s.array.Close()
}

type simulation struct {
	feed
	clock clock.Virtual
	disks diskmodel.Set
	layer cacheLayer
	array *array.Array

	// buffer only gives the array a length.
	buffer       []byte
	idle         []*call
	inFlight     int
	failure      error
	result       Result
	writeLatency Histogram
}

// call is one request of the trace while it is in flight.
type call struct {
	owner   *simulation
	arrived time.Duration
	pieces  int
	latency *Histogram // nil if it is not timed
}

func (s *simulation) play() error {
	var start counters
	for scoring := false; s.failure == nil; {
		event, scored, err := s.next()
		if errors.Is(err, io.EOF) {
			if !scoring {
				start = s.counters()
			}
			break
		}
		if err != nil {
			return err
		}
		arrived := s.awaitTurn(event.Time, scored)
		if scored && !scoring {
			scoring, start = true, s.counters()
		}
		s.start(event, arrived, scored)
	}
	for s.failure == nil && (s.inFlight > 0 || s.disks.Busy() || s.layer.ssds.Busy()) {
		s.step()
	}
	s.result.score(start, s.counters(), len(s.disks))
	s.result.MeanWriteLatencyMs, s.result.P99WriteLatencyMs = s.writeLatency.MeanMilliseconds(), s.writeLatency.QuantileMilliseconds(0.99)
	return s.failure
}

func (s *simulation) counters() counters {
	return counters{s.clock.Now(), s.array.Stats(), s.disks.Stats(), s.layer.totals()}
}

func (s *simulation) step() {
	if !s.clock.Step() {
		s.failure = fmt.Errorf("the array stalled with %d requests open: this is a bug in ssrd", s.inFlight)
	}
}

// awaitTurn runs the clock until the next request may start, and returns when its
// latency begins. Whatever is due at that very time happens first, so instant
// disks finish each request before the next.
func (s *simulation) awaitTurn(due time.Duration, scored bool) (arrived time.Duration) {
	if s.Depth == 0 {
		s.clock.RunUntil(due)
	}
	for s.inFlight >= s.inFlightLimit() && s.failure == nil {
		s.step()
	}
	now := s.clock.Now()
	s.clock.RunUntil(now)
	if s.Depth > 0 {
		return now
	}
	if now > due && scored {
		s.result.DelayedRequests++
	}
	return due
}

func (s *simulation) start(event trace.Event, arrived time.Duration, scored bool) {
	if len(s.idle) == 0 {
		s.idle = append(s.idle, &call{owner: s})
	}
	c := s.idle[len(s.idle)-1]
	s.idle = s.idle[:len(s.idle)-1]
	s.inFlight++
	// The extra piece keeps c open while pieces that hit complete at once.
	c.arrived, c.latency, c.pieces = arrived, nil, 1
	if scored {
		s.result.count(event)
		c.latency = s.latencyOf(event.Op)
	}
	for first := true; first || event.Length > 0; first = false {
		length := pieceBytes(event)
		c.pieces++
		s.startPiece(event.Op, event.Offset, length, c)
		event.Offset, event.Length = event.Offset+length, event.Length-length
	}
	s.array.Kick()
	c.Done(nil)
}

func (s *simulation) latencyOf(op trace.Op) *Histogram {
	switch op {
	case trace.Read:
		return s.result.Latency
	case trace.Write:
		return &s.writeLatency
	}
	return nil
}

func (s *simulation) startPiece(op trace.Op, offset, length int64, c *call) {
	switch op {
	case trace.Read:
		s.array.StartRead(s.bufferOf(length), offset, c)
	case trace.Write:
		s.array.StartWrite(s.bufferOf(length), offset, false, c)
	case trace.Trim:
		s.array.StartTrim(offset, length, false, c)
	case trace.Flush:
		s.array.StartFlush(c)
	}
}

func (s *simulation) bufferOf(length int64) []byte {
	if int64(len(s.buffer)) < length {
		s.buffer = make([]byte, min(2*length, maxPieceBytes))
	}
	return s.buffer[:length]
}

func (c *call) Done(err error) {
	s := c.owner
	if err != nil && s.failure == nil {
		s.failure = fmt.Errorf("the request at %v failed: %w", c.arrived, err)
	}
	if c.pieces--; c.pieces > 0 {
		return
	}
	if c.latency != nil {
		c.latency.add(s.clock.Now() - c.arrived)
	}
	s.inFlight--
	s.idle = append(s.idle, c)
}
