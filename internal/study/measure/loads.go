package measure

import (
	"cmp"
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"ssrd/internal/disk/blockdev"
)

const (
	streamReadBytes = 64 << 10
	settleShare     = 1.0 / 3
)

// pattern is one of the read loads of the benchmarks.
type pattern struct {
	name                   string
	streams, randomReaders int
	// runBytes, if set, says how far a stream reads before it jumps elsewhere.
	runBytes func(*rand.Rand) int64
}

func patterns() []pattern {
	return []pattern{
		{"1 stream", 1, 0, nil},
		{"8 streams", 8, 0, nil},
		{"32 streams", 32, 0, nil},
		{"8 readers, runs of 8 MiB", 8, 0, func(*rand.Rand) int64 { return 8 << 20 }},
		{"8 readers, runs of 256 KiB to 256 MiB", 8, 0, func(r *rand.Rand) int64 { return int64(256 << 10 * math.Pow(1024, r.Float64())) }},
		{"5 streams, 2 random", 5, 2, nil},
	}
}

// starter is how one client reads.
type starter = func(p []byte, offset int64, done blockdev.Completion)

// measureLoads has ssrd go first, since the other device's reads would pass for a stranger's.
func (r *run) measureLoads(ctx context.Context, others otherIO) (loads []Load, err error) {
	var sides float64
	sizeBytes := int64(math.MaxInt64)
	if len(r.disks) > 1 {
		controller, err := r.newController()
		if err != nil {
			return nil, err
		}
		sides, sizeBytes = 1, controller.Volume().Geometry().SizeBytes
		if err := controller.Close(); err != nil {
			return nil, err
		}
	}
	if r.versus != nil {
		sides, sizeBytes = sides+1, min(sizeBytes, r.versus.sizeBytes)
	}
	loads = []Load{}
	for _, p := range patterns() {
		if sides > 0 {
			loads = append(loads, Load{Name: p.name})
		}
	}
	shares := loadsShare / max(sides*float64(len(loads)), 1)
	for i := 0; err == nil && len(r.disks) > 1 && i < len(loads); i++ {
		loads[i].SSRD, err = r.onController(ctx, patterns()[i], sizeBytes, r.take(shares))
	}
	others.endOfOwnReads()
	for i := 0; err == nil && r.versus != nil && i < len(loads); i++ {
		loads[i].Versus, err = r.onVersus(ctx, patterns()[i], sizeBytes, r.take(shares))
	}
	return loads, err
}

func (r *run) onController(ctx context.Context, p pattern, sizeBytes int64, length time.Duration) (*Speed, error) {
	controller, err := r.newController()
	if err != nil {
		return nil, err
	}
	speed, err := r.play(ctx, p, sizeBytes, length, func(int) starter {
		return func(p []byte, offset int64, done blockdev.Completion) {
			controller.StartRead(p, offset, done)
			controller.Kick()
		}
	})
	// Close waits for the prefetch in flight, which a disk that hangs never ends.
	closed := make(chan error, 1)
	go func() { closed <- controller.Close() }()
	select {
	case closeErr := <-closed:
		return speed, cmp.Or(err, closeErr)
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (r *run) onVersus(ctx context.Context, p pattern, sizeBytes int64, length time.Duration) (*Speed, error) {
	files, err := r.versus.open(p.streams + p.randomReaders)
	if err != nil {
		return nil, err
	}
	speed, err := r.play(ctx, p, sizeBytes, length, files.starter)
	return speed, errors.Join(err, files.close())
}

func (r *run) play(ctx context.Context, p pattern, sizeBytes int64, length time.Duration, starterOf func(client int) starter) (*Speed, error) {
	var streamed, scatteredReads tally
	var clients []client
	for stream := range p.streams {
		clients = append(clients, client{starterOf(len(clients)), streamReadBytes, p.offsets(r.random, stream, sizeBytes), &streamed})
	}
	for range p.randomReaders {
		clients = append(clients, client{starterOf(len(clients)), blockdev.BlockBytes, scattered(r.random, sizeBytes, blockdev.BlockBytes), &scatteredReads})
	}
	err := r.drive(ctx, length, settleShare, clients...)
	return &Speed{math.Round(streamed.bytesPerSecond()), scatteredReads.meanMs()}, err
}

func (p pattern) offsets(random *rand.Rand, stream int, sizeBytes int64) func() int64 {
	if p.runBytes == nil {
		spanBytes := sizeBytes / int64(p.streams)
		return sequential(int64(stream)*spanBytes, spanBytes, streamReadBytes)
	}
	var offset, end int64
	return func() int64 {
		if offset += streamReadBytes; offset+streamReadBytes > end {
			runBytes := min(p.runBytes(random), sizeBytes)
			offset = scattered(random, sizeBytes, runBytes)()
			end = offset + runBytes
		}
		return offset
	}
}
