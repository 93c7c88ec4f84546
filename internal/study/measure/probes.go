package measure

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"slices"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/study/diskmodel"
)

const (
	ratePlaces = 5
	// With two such reads in flight, a disk never waits for the next.
	rateReadBytes = 512 << 10
	// A figure from fewer than leastReads is out by a tenth or more.
	leastReads = 10
	// Read-ahead is looked for in steps of 9%, from 64 KiB to 16 MiB.
	leastAheadBytes, aheadStepsPerDoubling, aheadSteps = 64 << 10, 8, 8*8 + 1
	// A read is from the disk's cache if it takes under a sixth of a random one. A miss is that lucky
	// about one time in six, so it must happen several times in a row.
	hitDivisor, hitsToBelieve = 6, 4
)

// measureRates reads at evenly spaced places, from the first byte of a disk to the last.
func (r *run) measureRates(ctx context.Context, d *disk, result *Disk, length time.Duration) error {
	spanBytes := min(max(result.SizeBytes/64, 256<<20), 4<<30, result.SizeBytes/ratePlaces)
	for place := range int64(ratePlaces) {
		var read tally
		c := client{d.startRead, rateReadBytes, sequential((result.SizeBytes-spanBytes)/(ratePlaces-1)*place, spanBytes, rateReadBytes), &read}
		if err := r.drive(ctx, length/ratePlaces, 0.2, c, c); err != nil {
			return err
		}
		if read.reads < leastReads {
			return r.tooSlow(result.Name)
		}
		result.BytesPerSecond = append(result.BytesPerSecond, math.Round(read.bytesPerSecond()))
	}
	result.OuterBytesPerSecond, result.InnerBytesPerSecond = result.BytesPerSecond[0], result.BytesPerSecond[ratePlaces-1]
	return nil
}

func (r *run) measureSeeks(ctx context.Context, d *disk, result *Disk, loneTime, queuedTime time.Duration) error {
	var lone, queued tally
	c := client{d.startRead, blockdev.BlockBytes, scattered(d.random, result.SizeBytes, blockdev.BlockBytes), &lone}
	if err := r.drive(ctx, loneTime, 0, c); err != nil {
		return err
	}
	c.tally = &queued
	if err := r.drive(ctx, queuedTime, 0.1, slices.Repeat([]client{c}, diskmodel.DeepQueue)...); err != nil {
		return err
	}
	if min(lone.reads, queued.reads) < leastReads {
		return r.tooSlow(result.Name)
	}
	result.RandomReadMs, result.QueueGain = lone.meanMs(), queued.bytesPerSecond()/lone.bytesPerSecond()
	if !result.Seeks() {
		return nil
	}
	result.SeekMs = result.MeanSeek().Seconds() * 1000
	return findReadAhead(ctx, d, result)
}

// findReadAhead bisects for the furthest that an idle disk has read past a short run.
func findReadAhead(ctx context.Context, d *disk, result *Disk) error {
	for hit, missed := -1, aheadSteps; missed-hit > 1; {
		step := (hit + missed) / 2
		aheadBytes := blockdev.RoundDown(int64(leastAheadBytes * math.Exp2(float64(step)/aheadStepsPerDoubling)))
		cached := true
		for tries := 0; cached && tries < hitsToBelieve; tries++ {
			var err error
			if cached, err = hasReadAhead(ctx, d, result.Measured, aheadBytes); err != nil {
				return err
			}
		}
		if cached {
			hit, result.ReadAheadBytes = step, aheadBytes
		} else {
			missed = step
		}
	}
	return nil
}

func hasReadAhead(ctx context.Context, d *disk, known diskmodel.Measured, aheadBytes int64) (bool, error) {
	const runReadBytes = 64 << 10
	offset := scattered(d.random, known.SizeBytes, 2*runReadBytes+aheadBytes)()
	for range 2 { // some disks read ahead only once they have seen a sequence
		if _, err := timeRead(ctx, d, offset, runReadBytes); err != nil {
			return false, err
		}
		offset += runReadBytes
	}
	// The random part keeps the platter from being at one angle in every try.
	reaching := time.Duration(1.2 * float64(aheadBytes) / min(known.InnerBytesPerSecond, known.OuterBytesPerSecond) * float64(time.Second))
	select {
	case <-ctx.Done():
	case <-time.After(reaching + time.Duration(d.random.Int64N(int64(known.RandomRead())))):
	}
	took, err := timeRead(ctx, d, offset+aheadBytes-blockdev.BlockBytes, blockdev.BlockBytes)
	return took < known.RandomRead()/hitDivisor, err
}

func timeRead(ctx context.Context, d *disk, offset int64, lengthBytes int) (time.Duration, error) {
	done, buffer := blockdev.NewWaiter(), blockdev.AlignedBuffer(lengthBytes)
	began := time.Now()
	d.startRead(buffer, offset, done)
	var err error
	select {
	case <-ctx.Done():
	case err = <-done:
	}
	return time.Since(began), cmp.Or(context.Cause(ctx), err) // the cause names the disk
}

func (r *run) tooSlow(name string) error {
	return fmt.Errorf("%s is too slow or too busy to be measured in --time %v; give it longer", name, r.Time)
}
