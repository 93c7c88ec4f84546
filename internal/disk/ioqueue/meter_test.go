package ioqueue

import (
	"math/rand/v2"
	"testing"
	"time"
)

// serve reads the blocks at offsets all at once, from a disk that takes them in turn.
func (r *rig) serve(each time.Duration, offsets ...int64) {
	for _, offset := range offsets {
		r.Submit(ignored(offset, 4096))
	}
	for len(r.held) > 0 {
		request := r.held[0]
		r.held = r.held[1:]
		r.clock.RunUntil(r.clock.Now() + each)
		request.Completion.Done(nil)
	}
}

func TestHitsInADisksOwnCacheAreNotSeeks(t *testing.T) {
	const seek, hit, seed = 12 * time.Millisecond, 100 * time.Microsecond, 1
	t.Log("seed", seed)
	for _, readers := range []int{2, 40} {
		for _, depth := range []int{1, 2} {
			for _, miss := range []time.Duration{seek, hit} { // a hard disk, and an SSD
				r, random := newRig(t, 0), rand.New(rand.NewPCG(seed, seed))
				places := make([]int64, readers)
				for i := range places {
					places[i] = random.Int64N(modelBytes)
					r.serve(miss, places[i])
				}
				for range 100 {
					for i := range places {
						places[i] += 8192
					}
					for i := 0; i < readers; i += depth {
						r.serve(hit, places[i:i+depth]...)
					}
				}
				if got := r.Pace().Seek; (got-miss).Abs() > miss/10 || (r.SeekBytes() > 0) != (miss == seek) {
					t.Errorf("%d readers at depth %d: a seek of %v is taken for %v, and %d bytes", readers, depth, miss, got, r.SeekBytes())
				}
			}
		}
	}
}

func TestWakingIsNotASeek(t *testing.T) {
	const seek = 10 * time.Millisecond
	r := newRig(t, 0)
	r.serve(seek, 1<<30)
	before := r.Pace()
	r.clock.RunUntil(time.Hour)
	if !r.Pace().Resting {
		t.Errorf("after an hour: %+v", r.Pace())
	}
	r.serve(15*time.Second, 2<<30)
	if r.Pace() != before {
		t.Errorf("waking changed %+v to %+v", before, r.Pace())
	}
	if r.serve(15*time.Second, 3<<30); r.Pace().Seek <= before.Seek {
		t.Errorf("a second stall is not waking: %+v", r.Pace())
	}
}
