package array

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// scripted stands in for the volume's reads. Every byte of a page is the page's number.
type scripted struct {
	backend
	// answer runs on a goroutine of its own for each read.
	answer func(r *blockdev.Request) error
}

func (s scripted) Submit(r *blockdev.Request) {
	if r.Op != blockdev.OpRead {
		s.backend.Submit(r)
		return
	}
	go func() {
		err := s.answer(r)
		if err == nil {
			content := numbered(r.Offset, int(r.Length))
			for _, buffer := range r.Buffers {
				content = content[copy(buffer, content):]
			}
		}
		r.Completion.Done(err)
	}()
}

func (s scripted) Prefetch(batch []*blockdev.Request) {
	for _, r := range batch {
		s.Submit(r)
	}
}

func numbered(offset int64, length int) (p []byte) {
	p = make([]byte, length)
	for at := 0; at < length; at += page {
		copy(p[at:], filled(byte((offset+int64(at))/page), page))
	}
	return p
}

const scriptedChunk = 64 * kib

// overScript returns a RAID 0 array of two columns, which the test must close.
func overScript(t *testing.T, options Options, answer func(*blockdev.Request) error) *Array {
	_, devices := testdisk.NewSet(2, gib)
	volume, err := raid.Model(raid.Level0, scriptedChunk, devices)
	must(t, err)
	a, err := NewOn(volume, scripted{volume, answer}, options)
	must(t, err)
	return a
}

func covers(r *blockdev.Request, offset int64) bool {
	return r.Offset <= offset && offset < r.Offset+r.Length
}

func TestPrefetchTriesABadSectorOnce(t *testing.T) {
	for _, prefetch := range []string{"ssr", "base", "ssr+flashy+stride+markov"} {
		bubble.Test(t, func(t *testing.T) {
			const bad = 4*mib + 5*page
			var tries atomic.Int64
			a := overScript(t, Options{Prefetch: prefetch, PrefetchSize: mib}, func(r *blockdev.Request) error {
				if time.Sleep(time.Millisecond); covers(r, bad) {
					tries.Add(1)
					return syscall.EIO
				}
				return nil
			})
			for range 2 {
				for offset := int64(0); offset < 6*mib; offset += page {
					if offset != bad {
						expectRead(t, a, numbered(offset, page), offset)
					}
				}
			}
			if tries.Load() != 1 {
				t.Errorf("%s tried the bad sector %d times", prefetch, tries.Load())
			}
			must(t, a.Close())
		})
	}
}

func TestReadFailsOnlyForItsOwnBlocks(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		a := overScript(t, Options{}, func(r *blockdev.Request) error {
			if time.Sleep(time.Second); covers(r, 3*page) {
				return syscall.EIO
			}
			return nil
		})
		_, wide := startRead(a, 8*page, 0)
		_, onIt := startRead(a, 1, 4*page-1)
		got, beside := startRead(a, page, 4*page)
		if !errors.Is(<-wide, syscall.EIO) || !errors.Is(<-onIt, syscall.EIO) {
			t.Error("a read of the bad block succeeded")
		}
		if must(t, <-beside); !bytes.Equal(got, numbered(4*page, page)) {
			t.Error("the block beside it is wrong")
		}
		must(t, a.Close())
	})
}

func TestHungMemberHoldsUpOnlyItsOwnReads(t *testing.T) {
	const row, hungFrom = 2 * scriptedChunk, 4 * mib
	// The longer reads need both members.
	for _, stuckBytes := range []int{scriptedChunk, row, 8 * mib} {
		t.Run(fmt.Sprint(stuckBytes), func(t *testing.T) {
			bubble.Test(t, func(t *testing.T) {
				back := make(chan struct{})
				a := overScript(t, Options{Prefetch: "none"}, func(r *blockdev.Request) error {
					if r.Offset >= hungFrom && (r.Offset%row < scriptedChunk || r.Offset%row+r.Length > row) {
						<-back
					}
					return nil
				})
				expectRead(t, a, numbered(0, mib), 0)
				var stuck []blockdev.Waiter
				for i := range 96 * mib / stuckBytes {
					_, done := startRead(a, stuckBytes, int64(hungFrom+i*max(stuckBytes, row)))
					stuck = append(stuck, done)
				}
				began := time.Now()
				expectRead(t, a, numbered(0, mib), 0)
				for i := range int64(1000) {
					offset := hungFrom + i*row + scriptedChunk
					expectRead(t, a, numbered(offset, scriptedChunk), offset)
				}
				expectRead(t, a, numbered(0, mib), 0)
				if pinned := a.budget.readsInFlight * page; time.Since(began) > 3*stallPeriod || pinned > 68*mib {
					t.Errorf("hits and the other member's reads took %v, and %d bytes are pinned", time.Since(began), pinned)
				}
				close(back)
				for _, done := range stuck {
					must(t, <-done)
				}
				if want := int64(3*mib + 96*mib + 1000*scriptedChunk); a.Stats().Reads.Bytes != want || a.admission.stalled() {
					t.Errorf("%d bytes were counted, want %d; stalled: %v", a.Stats().Reads.Bytes, want, a.admission.stalled())
				}
				must(t, a.Close())
			})
		})
	}
}

// abandon gives a read up, and scribbles on its buffers just before it lets go of them.
func abandon(r *blockdev.Request, holdFor time.Duration) error {
	released, buffers := make(chan struct{}), slices.Clone(r.Buffers)
	time.AfterFunc(holdFor, func() {
		for _, buffer := range buffers {
			copy(buffer, filled(0xbd, len(buffer)))
		}
		close(released)
	})
	return &blockdev.AbandonedError{Released: released}
}

func TestAbandonedAndLateReadsFailNoClient(t *testing.T) {
	rounds := uint64(12)
	if testing.Short() {
		rounds = 3
	}
	for round := range rounds {
		bubble.Test(t, func(t *testing.T) {
			var mu sync.Mutex
			random := seeded(t, round)
			draw := func(limit int64) int64 {
				mu.Lock()
				defer mu.Unlock()
				return random.Int64N(limit)
			}
			holdFor := []time.Duration{time.Millisecond, time.Second, time.Minute}[round%3]
			a := overScript(t, Options{CacheBytes: 64 * kib << (round % 4 * 2)}, func(r *blockdev.Request) error {
				time.Sleep(time.Duration(draw(int64(time.Millisecond))))
				switch luck := draw(30); {
				case luck == 0:
					time.Sleep(4 * stallPeriod)
				case luck < 10:
					return abandon(r, holdFor)
				}
				return nil
			})
			var clients sync.WaitGroup
			for client := range uint64(8) {
				clients.Go(func() { readAndRewrite(t, a, rand.New(rand.NewPCG(*seed+round, client))) })
			}
			clients.Wait()
			must(t, a.Close())
			time.Sleep(holdFor + time.Second)
			a.guard.Lock()
			defer a.guard.Unlock()
			if b := a.budget; b.abandonedPages != 0 || b.readsInFlight != 0 || a.admission.stuckPages != 0 || len(a.fetcher.unreadable) > 0 {
				t.Errorf("left over: %+v, %d stuck pages, unreadable %v", b, a.admission.stuckPages, a.fetcher.unreadable)
			}
		})
	}
}

func readAndRewrite(t *testing.T, a *Array, random *rand.Rand) {
	var offset int64
	for range 50 {
		if random.IntN(8) == 0 {
			offset = random.Int64N(2048) * page
		}
		p := make([]byte, (1+random.IntN(40))*page)
		if _, err := a.ReadAt(p, offset); err != nil || !bytes.Equal(p, numbered(offset, len(p))) {
			t.Errorf("%d bytes at %d are wrong: %v", len(p), offset, err)
		}
		if random.IntN(8) == 0 {
			if _, err := a.WriteAt(p, offset); err != nil {
				t.Error(err)
			}
		}
		offset += int64(len(p))
	}
}

func TestAbandonedPrefetchIsSentAgain(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		var reads atomic.Int64
		a := overScript(t, Options{Prefetch: "none"}, func(r *blockdev.Request) error {
			if reads.Add(1) == 1 {
				return abandon(r, time.Millisecond)
			}
			return nil
		})
		a.StartHint(0, 16*page, blockdev.NewWaiter())
		time.Sleep(time.Minute)
		expectRead(t, a, numbered(0, 16*page), 0)
		want := PrefetchCounters{IssuedBytes: 16 * page, UsedBytes: 16 * page}
		if got := a.Stats().Prefetch.PrefetchCounters; got != want || reads.Load() != 2 {
			t.Errorf("%d reads, and %+v", reads.Load(), got)
		}
		must(t, a.Close())
	})
}

func TestCloseWhileHungDisksHoldEveryFrame(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		a := overScript(t, Options{CacheBytes: 64 * kib}, func(r *blockdev.Request) error { return abandon(r, time.Hour) })
		_, done := startRead(a, 4*page, 0)
		if time.Sleep(time.Minute); len(done) > 0 {
			t.Fatalf("the read ended with %v", <-done)
		}
		began := time.Now()
		must(t, a.Close())
		if err := <-done; !errors.Is(err, syscall.ESHUTDOWN) || time.Since(began) > 0 {
			t.Errorf("the read ended with %v after %v", err, time.Since(began))
		}
		time.Sleep(2 * time.Hour) // the disks write to memory that must still be mapped
		a.guard.Lock()
		defer a.guard.Unlock()
		defer func() {
			if recover() == nil {
				t.Error("the cache's memory was never given back")
			}
		}()
		a.cache.Bytes(1, 1)
	})
}

type grown struct{ backend }

func (g grown) Geometry() raid.Geometry {
	geometry := g.backend.Geometry()
	geometry.SizeBytes += mib
	return geometry
}

func TestSizeFollowsTheVolume(t *testing.T) {
	a := overScript(t, Options{}, func(*blockdev.Request) error { return nil })
	a.backend = grown{a.backend}
	refreshed := a.RefreshSize()
	if size, _ := a.Size(); size != 2*gib+mib || refreshed != size {
		t.Errorf("the size is %d, and RefreshSize gave %d", size, refreshed)
	}
	expectRead(t, a, numbered(2*gib, mib), 2*gib)
	must(t, a.Close())
}
