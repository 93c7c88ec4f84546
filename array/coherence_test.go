package array

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/anishathalye/porcupine"

	"ssrd/cache"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/linearizable"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

const page = cache.PageBytes

// holdFetchOfThirdPage has the third page on its way, by a miss or by a prefetch.
func holdFetchOfThirdPage(t *testing.T, a *Array, disk *testdisk.Disk, byPrefetch bool) *testdisk.Op {
	held := disk.Hold(func(r *blockdev.Request) bool { return isRead(r) && r.Offset == 2*page })
	defer disk.Intercept(nil)
	if byPrefetch {
		expectRead(t, a, make([]byte, page), 0)
		expectRead(t, a, make([]byte, page), page)
	} else {
		startRead(a, page, 2*page)
	}
	return <-held
}

func TestFetchInFlightDoesNotHideAWrite(t *testing.T) {
	for _, byPrefetch := range []bool{false, true} {
		for _, fetchEndsFirst := range []bool{false, true} {
			t.Run(fmt.Sprintf("prefetch=%v/fetchEndsFirst=%v", byPrefetch, fetchEndsFirst), func(t *testing.T) {
				a, disk := overTestDisks(t, Options{})
				fetch := holdFetchOfThirdPage(t, a, disk, byPrefetch)
				fetch.Apply() // it has the old bytes
				writes, written := disk.Hold(isWrite), blockdev.NewWaiter()
				a.StartWrite(filled(7, 512), 2*page+512, false, written)
				a.Kick()
				pendingWrite := <-writes
				if fetchEndsFirst {
					fetch.Run()
				}
				pendingWrite.Run()
				must(t, <-written)
				expectRead(t, a, filled(7, 512), 2*page+512)
				fetch.Run()
				expectRead(t, a, filled(7, 512), 2*page+512)
			})
		}
	}
}

func TestReadOfDataOnItsWayWaitsForThatFetch(t *testing.T) {
	a, disk := overTestDisks(t, Options{Prefetch: "none"})
	disk.Poke(filled(3, page), 2*page)
	fetch := holdFetchOfThirdPage(t, a, disk, false)
	got, done := startRead(a, 512, 2*page)
	fetch.Run()
	must(t, <-done)
	stats := a.Stats()
	if !bytes.Equal(got, filled(3, 512)) || disk.Counters().Reads != 1 || stats.Reads.HitBytes != 512 || stats.Prefetch.LateBytes != 512 {
		t.Fatalf("%d disk reads, %+v", disk.Counters().Reads, stats)
	}
}

func TestReadsThatWaitForAWriteHoldUpNoOthers(t *testing.T) {
	a, disk := overTestDisks(t, Options{CacheBytes: 1 * mib})
	held, written := disk.Hold(isWrite), blockdev.NewWaiter()
	a.StartWrite(filled(7, mib), 0, false, written)
	a.Kick()
	p, first := startRead(a, 512*kib, 0)
	_, second := startRead(a, 512*kib, 512*kib)
	expectRead(t, a, make([]byte, 4096), 4*mib)
	(<-held).Run()
	if must(t, errors.Join(<-written, <-first, <-second)); !bytes.Equal(p, filled(7, len(p))) {
		t.Error("the read did not see the write before it")
	}
}

func TestCloseFlushesHealthyMembersWhileAnotherHangs(t *testing.T) {
	disks, devices := testdisk.NewSet(2, 8*mib)
	volume, err := raid.Model(raid.Level0, 8*mib, devices)
	must(t, err)
	a, err := New(volume, Options{})
	must(t, err)
	write(t, a, filled(1, 4096), 8*mib)
	hung, flush := disks[0].Hold(isRead), disks[1].Hold(func(r *blockdev.Request) bool { return r.Op == blockdev.OpFlush })
	_, read := startRead(a, 4096, 0)
	closed := blockdev.NewWaiter()
	go func() { closed.Done(a.Close()) }()
	(<-flush).Run()
	(<-hung).Run()
	must(t, errors.Join(<-read, <-closed))
}

func TestFailedPrefetchFailsNoRead(t *testing.T) {
	a, disk := overTestDisks(t, Options{})
	disk.Poke(filled(3, page), 2*page)
	prefetch := holdFetchOfThirdPage(t, a, disk, true)
	got, done := startRead(a, page, 2*page)
	prefetch.Fail(syscall.EIO)
	must(t, <-done)
	if !bytes.Equal(got, filled(3, page)) {
		t.Fatal("the read returned what the failed prefetch left")
	}
}

func TestFailedReadIsNotCached(t *testing.T) {
	a, disk := overTestDisks(t, Options{})
	disk.FailIf(syscall.EIO, isRead)
	if _, err := a.ReadAt(make([]byte, page), 0); !errors.Is(err, syscall.EIO) {
		t.Fatalf("got %v", err)
	}
	disk.Intercept(nil)
	expectRead(t, a, make([]byte, page), 0)
}

func TestFailedWriteLeavesNoOldBytesCached(t *testing.T) {
	a, disk := overTestDisks(t, Options{})
	expectRead(t, a, make([]byte, 16*page), 0)
	disk.FailIf(syscall.ENOSPC, isWrite) // it lands in part
	if _, err := a.WriteAt(filled(9, 16*page), 0); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("got %v", err)
	}
	expectRead(t, a, disk.Peek(0, 16*page), 0)
}

func TestHungDiskCannotWriteIntoReusedFrames(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		a, disk := overTestDisks(t, Options{CacheBytes: 16 * page, Prefetch: "none"})
		held := disk.Hold(isRead)
		_, done := startRead(a, 4*page, 0)
		hung := <-held
		stuck := hung.Request.Buffers[0]
		disk.Intercept(nil)
		released := make(chan struct{})
		hung.Fail(&blockdev.AbandonedError{Released: released})
		must(t, <-done)

		for range 2 {
			expectRead(t, a, make([]byte, 16*page), 64*page)
			copy(stuck, filled(0xbd, len(stuck)))
		}
		if hitBytes := a.Stats().Reads.HitBytes; hitBytes != 16*page {
			t.Errorf("the whole cache should still be usable, but only %d bytes hit", hitBytes)
		}
		close(released)
		synctest.Wait()
	})
}

const historyPages = 96

type history struct {
	ticks      atomic.Int64
	mu         sync.Mutex
	operations []porcupine.Operation
}

// client streams through the pages if it is a reader, and writes at random if not.
func (h *history) client(t *testing.T, a *Array, random *rand.Rand, writer bool) {
	first := int64(0)
	for range 150 {
		count := 1 + random.Int64N(3)
		if writer || first+count > historyPages {
			first = random.Int64N(historyPages - count)
		}
		p, access := filled(byte(random.Uint32()), int(count)*page), a.ReadAt
		if writer {
			access = a.WriteAt
		}
		call := h.ticks.Add(1)
		if _, err := access(p, first*page); err != nil {
			t.Error(err)
		}
		returned := h.ticks.Add(1)
		h.mu.Lock()
		for i := range count {
			if !bytes.Equal(p[i*page:][:page], filled(p[i*page], page)) {
				t.Errorf("page %d is torn", first+i)
			}
			h.operations = append(h.operations, porcupine.Operation{Input: linearizable.Access{Page: first + i, Write: writer, Value: p[i*page]}, Call: call, Return: returned})
		}
		h.mu.Unlock()
		first += count
	}
}

// delayAtRandom makes each request take effect, and complete, at random times.
func delayAtRandom(disk *testdisk.Disk, random *rand.Rand, limit time.Duration) {
	var mu sync.Mutex
	disk.Intercept(func(op *testdisk.Op) {
		mu.Lock()
		defer mu.Unlock()
		toEffect, toCompletion := time.Duration(random.Int64N(int64(limit))), time.Duration(random.Int64N(int64(limit)))
		time.AfterFunc(toEffect, func() {
			op.Apply()
			time.AfterFunc(toCompletion, op.Run)
		})
	})
}

func TestLinearizableWithPrefetchInFlight(t *testing.T) {
	for round := range uint64(12) {
		var h history
		bubble.Test(t, func(t *testing.T) {
			random := seeded(t, round)
			fork := func() *rand.Rand { return rand.New(rand.NewPCG(random.Uint64(), 0)) }
			disks, devices := testdisk.NewSet(4, historyPages*page/2)
			for i, disk := range disks {
				delayAtRandom(disk, fork(), time.Duration(1+i%2*9)*time.Millisecond) // one slow mirror in each pair
			}
			options := Options{CacheBytes: int64(16<<(round%4)) * page, PrefetchSize: int64(round%3) * 4 * page}
			a := overDevices(t, raid.Level10, 2*page, devices, options)
			var clients sync.WaitGroup
			for client := range 7 {
				random := fork()
				clients.Go(func() { h.client(t, a, random, client < 3) })
			}
			clients.Wait()

			if a.Stats().Prefetch.LateBytes == 0 || a.Stats().Prefetch.UsedBytes == 0 {
				t.Error("no prefetch was in flight")
			}
			for pair := 0; pair < len(disks); pair += 2 {
				if !bytes.Equal(disks[pair].Peek(0, historyPages*page/2), disks[pair+1].Peek(0, historyPages*page/2)) {
					t.Errorf("disks %d and %d differ", pair, pair+1)
				}
			}
		})
		if !linearizable.Check(h.operations, historyPages) {
			t.Fatalf("round %d is not linearizable", round)
		}
	}
}
