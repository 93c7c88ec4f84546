// Package measure finds out how fast some disks are, and how fast ssrd would read from them.
//
// It never writes. The disks may hold anything, and may be in use: the controller runs on a volume
// without metadata, whose mirrors differ, and nobody looks at the bytes.
package measure

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"golang.org/x/sync/errgroup"

	"ssrd/array"
	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

const (
	// LeastTime gives a hard disk some 200 random reads, whose mean is then good to a few percent.
	LeastTime = 30 * time.Second
	mostTime  = 24 * time.Hour
	// hangTime past the end, a read that is still open is given up.
	hangTime       = 10 * time.Second
	leastDiskBytes = 64 << 20
	chunkBytes     = 512 << 10
)

// The parts of a run, in hundredths of its time. The last is left for the reads in flight.
const ratesShare, loneShare, queueShare, aheadShare, loadsShare, spareShare = 12, 8, 6, 5, 67, 2

// Config describes a run.
type Config struct {
	// Disks stay the caller's.
	Disks []blockdev.Device
	// Level is RAID 10 by default, or RAID 0 for an odd number of disks.
	Level      raid.Level
	CacheBytes int64
	// Versus is the path of a kernel device to run the same loads on, or empty.
	Versus string
	Time   time.Duration
	// Seed chooses the places. A run that repeats one would find them in the disks' caches.
	Seed uint64
	// Progress, if set, is often told how much of Time has passed, by several goroutines.
	Progress func(elapsed time.Duration)
}

type run struct {
	Config
	disks  []*disk
	versus *versus
	began  time.Time
	random *rand.Rand // for the loads
	// sharesLeft have not been given their time yet.
	sharesLeft float64
}

// Run stops at the first read that fails. After an error, disks that hang may still hold reads.
func Run(ctx context.Context, config Config) (Report, error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	r := &run{Config: config, began: time.Now(), sharesLeft: 100, random: rand.New(rand.NewPCG(config.Seed, 0))}
	for _, device := range config.Disks {
		r.disks = append(r.disks, &disk{Device: device, fail: fail, random: rand.New(rand.NewPCG(r.random.Uint64(), 0))})
	}
	if err := r.prepare(); err != nil {
		return Report{}, err
	}
	defer time.AfterFunc(config.Time+hangTime, func() { fail(r.hangError()) }).Stop()

	report := Report{Versus: config.Versus, Loads: []Load{}, Warnings: []string{}}
	for _, d := range r.disks {
		go d.lookForHoles() // a server may take long to say, and is not waited for
	}
	others := watchOthers(r.disks)
	var err error
	if report.Disks, err = r.measureDisks(ctx); err != nil {
		return Report{}, err
	}
	if len(r.disks) > 1 {
		report.RAID, report.CacheBytes = r.Level.String(), r.CacheBytes
	}
	if report.Loads, err = r.measureLoads(ctx, others); err != nil {
		return Report{}, err
	}
	report.Warnings = append(append(report.Warnings, others.warnings()...), report.doubts(r.disks)...)
	return report, nil
}

func (r *run) prepare() (err error) {
	if r.Time < LeastTime {
		return fmt.Errorf("--time %v is too short to tell anything; give at least %v", r.Time, LeastTime)
	}
	if r.Time > mostTime {
		return fmt.Errorf("--time %v is too long; give at most %v", r.Time, mostTime)
	}
	if r.Progress == nil {
		r.Progress = func(time.Duration) {}
	}
	for _, d := range r.disks {
		if info := d.Info(); info.SizeBytes < leastDiskBytes {
			return fmt.Errorf("%s is too small to measure: it has %s, and needs %s", info.Name, bytesize.Format(info.SizeBytes), bytesize.Format(leastDiskBytes))
		}
	}
	if r.Versus != "" {
		if r.versus, err = findVersus(r.Versus); err != nil {
			return fmt.Errorf("--versus: %w", err)
		}
	}
	var unset raid.Level
	switch {
	case len(r.disks) == 0:
		return errors.New("name the disks to measure")
	case r.Level != unset:
	case len(r.disks) == 1:
		return nil
	case len(r.disks)%2 == 0:
		r.Level = raid.Level10
	default:
		r.Level = raid.Level0
	}
	controller, err := r.newController()
	if err != nil {
		return err
	}
	return controller.Close()
}

func (r *run) newController() (*array.Array, error) {
	devices := make([]blockdev.Device, len(r.disks))
	for i, d := range r.disks {
		devices[i] = d
	}
	volume, err := raid.Model(r.Level, chunkBytes, devices)
	if err != nil {
		return nil, err
	}
	controller, err := array.New(volume, array.Options{CacheBytes: r.CacheBytes})
	if err != nil {
		return nil, errors.Join(err, volume.Close())
	}
	return controller, nil
}

func (r *run) hangError() error {
	for _, d := range r.disks {
		if d.openReads.Load() > 0 {
			return fmt.Errorf("%s hangs, or is too slow to be measured in --time %v", d.Info().Name, r.Time)
		}
	}
	return fmt.Errorf("%s hangs, or is too slow to be measured in --time %v", cmp.Or(r.Versus, "a disk"), r.Time)
}

// take returns the time for the next step. What earlier ones took too long is taken from all that follow.
func (r *run) take(shares float64) time.Duration {
	left := max(r.Time-time.Since(r.began), r.Time/100)
	length := time.Duration(float64(left) * shares / max(r.sharesLeft, shares+spareShare))
	r.sharesLeft -= shares
	return length
}

// measureDisks takes the rates one disk at a time, since disks may share a link. Seeks need next to none of it.
func (r *run) measureDisks(ctx context.Context) ([]Disk, error) {
	results := make([]Disk, len(r.disks))
	for i, d := range r.disks {
		results[i].Name, results[i].SizeBytes = d.Info().Name, d.Info().SizeBytes
		if err := r.measureRates(ctx, d, &results[i], r.take(ratesShare/float64(len(r.disks)))); err != nil {
			return nil, err
		}
	}
	lone, queued := r.take(loneShare), r.take(queueShare)
	r.take(aheadShare) // that needs a number of reads, whatever they take
	var group errgroup.Group
	for i, d := range r.disks {
		group.Go(func() error { return r.measureSeeks(ctx, d, &results[i], lone, queued) })
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	markUnlike(results)
	return results, nil
}
