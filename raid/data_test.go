package raid

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

func TestRandomOperationsMatchAByteSlice(t *testing.T) {
	for seed := range uint64(16) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			level, count := Level0, 2+random.IntN(4)
			if seed%2 == 1 {
				level, count = Level10, 2+2*random.IntN(3)
			}
			withRig(t, level, count, func(r *rig) {
				for _, name := range r.config.Disks {
					r.add(name, rigDiskBytes+4096*random.Int64N(9), testdisk.Options{SectorBytes: 512 << (3 * random.IntN(2)), Plain: random.IntN(8) == 0})
				}
				r.config.ChunkBytes = 4096 << random.IntN(7)
				r.config.SizeBytes = random.Int64N(2) * (200*kib + 4096*random.Int64N(9))
				r.open()
				for range 150 {
					r.randomOperation(random)
				}
				r.openWithout()
				r.converge()
			})
		})
	}
}

func (r *rig) randomOperation(random *rand.Rand) {
	size, grain := int64(len(r.want)), []int64{1, 512, 4096}[random.IntN(3)]
	offset := random.Int64N(size) / grain * grain
	length := min(size-offset, (random.Int64N(1<<(9+random.IntN(10)))/grain+1)*grain)
	want, p := r.want[offset:offset+length], r.noise(length)
	cut := random.Int64N(length + 1)
	request := blockdev.Request{Offset: offset, Length: length, Buffers: [][]byte{p[:cut], nil, p[cut:]}, FUA: random.IntN(4) == 0}
	switch random.IntN(8) {
	case 0, 1, 2:
		request.Op = blockdev.OpWrite
		r.must(blockdev.Do(r.volume, request))
		copy(want, p)
	case 3:
		request.Op, request.Buffers, request.Fast = blockdev.OpZero, nil, random.IntN(2) == 0
		if err := blockdev.Do(r.volume, request); !request.Fast || !errors.Is(err, blockdev.ErrSlowZero) {
			r.must(err)
			clear(want)
		}
	case 4:
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpTrim, Offset: offset, Length: length}))
		r.must(blockdev.ReadAt(r.volume, want, offset))
	case 5:
		r.verifyHoles(offset, length)
	default:
		r.must(blockdev.Do(r.volume, request))
		if !bytes.Equal(p, want) {
			r.Fatalf("wrong read of %d bytes at %d", length, offset)
		}
	}
}

// verifyHoles checks that no data is called a hole, and counts the holes.
func (r *rig) verifyHoles(offset, length int64) (holeBytes int64) {
	r.Helper()
	for end := offset + length; offset < end; {
		extents, err := r.volume.Extents(offset, end-offset)
		if r.must(err); len(extents) == 0 {
			r.Fatal("no extents")
		}
		for _, extent := range extents {
			if extent.Length <= 0 || offset+extent.Length > end || extent.Hole && !probe.IsZero(r.want[offset:offset+extent.Length]) {
				r.Fatalf("wrong extent at %d: %+v", offset, extent)
			}
			if offset += extent.Length; extent.Hole {
				holeBytes += extent.Length
			}
		}
	}
	return holeBytes
}

func TestRangesAreChecked(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		size := int64(len(r.want))
		for _, c := range [][2]int64{{-1, 1}, {size, 1}, {size - 1, 2}, {0, -1}, {1 << 62, 1 << 62}} {
			r.wantErrno(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpZero, Offset: c[0], Length: c[1]}), syscall.EINVAL)
		}
		r.must(blockdev.WriteAt(r.volume, nil, size))
		v := r.volume
		r.close()
		r.wantErrno(blockdev.ReadAt(v, make([]byte, 1), 0), syscall.ESHUTDOWN)
		r.wantErrno(blockdev.WriteAt(v, make([]byte, 1), 0), syscall.ESHUTDOWN)
		v.Expedite(0, 1)
		v.Kick()
		r.must(v.Close())
	})
}

func TestARequestIsOneParallelRequestPerMember(t *testing.T) {
	withPlainVolume(t, Level0, 3, func(r *rig) {
		var held []<-chan *testdisk.Op
		for _, disk := range r.disks {
			held = append(held, disk.Hold(anything))
		}
		done := r.start(transferOf(blockdev.OpRead, make([]byte, 10*rigChunkBytes), 512))
		if len(held[0]) != 1 || len(held[1]) != 1 || len(held[2]) != 1 || r.volume.Utilisation() != 1 {
			t.Fatalf("members have %d, %d and %d requests", len(held[0]), len(held[1]), len(held[2]))
		}
		for _, ops := range held {
			(<-ops).Run()
		}
		if r.must(<-done); r.volume.Utilisation() != 0 {
			t.Error("members still count as busy")
		}
	})
}

func TestDemandGoesToTheIdleMirrorAndAPrefetchBatchToOne(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		a, b := r.disks["a"].Hold(anything), r.disks["b"].Hold(anything)
		first := r.start(transferOf(blockdev.OpRead, make([]byte, 4096), 128*kib))
		second := r.start(transferOf(blockdev.OpRead, make([]byte, 4096), 0))
		(<-a).Run()
		(<-b).Run()
		r.must(errors.Join(<-first, <-second))

		var batch []*blockdev.Request
		done := make(blockdev.Waiter, 16)
		for i := range int64(16) {
			request := transferOf(blockdev.OpRead, make([]byte, 4096), i*4096)
			request.Completion = done
			batch = append(batch, &request)
		}
		r.volume.Prefetch(batch)
		r.volume.Kick()
		synctest.Wait()
		if len(b) > 0 {
			a, b = b, a
		}
		started := len(a)
		r.volume.Expedite(15*4096, 4096)
		r.volume.Kick()
		if synctest.Wait(); len(a) != started+1 || len(b) > 0 {
			t.Fatalf("%d requests started, then %d; the other mirror has %d", started, len(a), len(b))
		}
		for range batch {
			(<-a).Run()
			r.must(<-done)
		}
	})
}

func TestConcurrentSmallWritesInOneSectorAllLand(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		r.add("b", rigDiskBytes, testdisk.Options{SectorBytes: 4096})
		r.open()
		copy(r.want, r.noise(8192))
		var group sync.WaitGroup
		for offset := int64(0); offset < 8192; offset += 512 {
			group.Go(func() {
				if err := blockdev.WriteAt(r.volume, r.want[offset:offset+512], offset); err != nil {
					t.Error(err)
				}
			})
		}
		group.Wait()
		r.converge()
	})
}

func TestOverlappingWritesKeepTheirOrderWithOneMirrorSlow(t *testing.T) {
	withVolume(t, Level10, 4, func(r *rig) {
		slow := r.disks["b"].Hold(once(data(blockdev.OpWrite)))
		var answers []blockdev.Waiter
		for _, offset := range []int64{0, 20 * kib, 1000} {
			p := r.noise(24 * kib)
			copy(r.want[offset:], p)
			answers = append(answers, r.start(transferOf(blockdev.OpWrite, p, offset)))
		}
		r.write(100*kib, 4096) // which overlaps none, and need not wait
		if slices.ContainsFunc(answers, func(w blockdev.Waiter) bool { return len(w) > 0 }) {
			t.Fatal("a write overtook the first")
		}
		(<-slow).Run()
		r.must(errors.Join(<-answers[0], <-answers[1], <-answers[2]))
		r.converge()
	})
}

func TestTrimChangesNothingOutsideItsRange(t *testing.T) {
	for _, level := range []Level{Level0, Level10} {
		withRig(t, level, 4, func(r *rig) {
			r.add("b", rigDiskBytes+100*kib, testdisk.Options{SectorBytes: 4096})
			r.open()
			r.fill()
			r.disks["b"].Poke([]byte("beyond"), rigDiskBytes)
			metadata := r.disks["b"].Peek(0, superblock.BitmapOffset)
			offset, length := int64(1000), int64(len(r.want))-2000
			r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpTrim, Offset: offset, Length: length}))
			r.must(blockdev.ReadAt(r.volume, r.want[offset:offset+length], offset))
			r.converge()
			if !bytes.Equal(r.disks["b"].Peek(0, superblock.BitmapOffset), metadata) || string(r.disks["b"].Peek(rigDiskBytes, 6)) != "beyond" {
				t.Error("bytes outside the data area changed")
			}
			if allocated := r.disks["c"].AllocatedBytes(); allocated > rigMetadataBytes+rigChecksumBytes+4096 {
				t.Errorf("%v: %d bytes are still allocated", level, allocated)
			}
		})
	}
}

func TestHugeZeroesGoInBoundedSteps(t *testing.T) {
	withRig(t, Level10, 4, func(r *rig) {
		r.config.regionBytes = 0
		for _, name := range r.config.Disks {
			r.add(name, 2<<30, testdisk.Options{})
		}
		r.open()
		r.disks["a"].FailIf(errInjected, func(q *blockdev.Request) bool { return q.Length > zeroStepBytes })
		for _, op := range []blockdev.Op{blockdev.OpTrim, blockdev.OpZero} {
			r.must(blockdev.WriteAt(r.volume, r.noise(8192), 3<<30-4096))
			r.must(blockdev.Do(r.volume, blockdev.Request{Op: op, Length: 3 << 30}))
			if p, err := r.read(3<<30-4096, 8192); err != nil || !probe.IsZero(p[:4096]) || probe.IsZero(p[4096:]) {
				t.Errorf("op %d ended in the wrong place: %v", op, err)
			}
		}
		r.wantState(StateClean)
	})
}

func TestFastZeroIsFastOrChangesNothing(t *testing.T) {
	zero := blockdev.Request{Op: blockdev.OpZero, Fast: true, Length: 64 * kib}
	withRig(t, Level10, 4, func(r *rig) {
		r.add("d", rigDiskBytes, testdisk.Options{Plain: true})
		r.open()
		r.fill()
		r.refused(func() error { return blockdev.Do(r.volume, zero) }, "cannot zero faster")
		r.must(blockdev.Do(r.volume, blockdev.Request{Op: blockdev.OpTrim, Length: 64 * kib}))
		r.converge()
	})
	// A member that goes back on its word must not leave the mirrors unequal.
	withVolume(t, Level10, 4, func(r *rig) {
		r.disks["d"].Intercept(func(op *testdisk.Op) {
			if op.Request.Fast {
				op.Refuse(blockdev.ErrSlowZero)
			} else {
				op.Run()
			}
		})
		r.must(blockdev.Do(r.volume, zero))
		clear(r.want[:zero.Length])
		r.converge()
		r.refused(func() error { return blockdev.Do(r.volume, zero) }, "cannot zero faster")
	})
}

func TestBitsAreSetInBatchesAndClearedLazily(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		bitmapWrites := r.disks["a"].Hold(isBitmapWrite)
		before := r.disks["b"].Peek(superblock.DataOffset, rigColumnBytes)
		var answers []blockdev.Waiter
		for region := range int64(6) {
			answers = append(answers, r.start(transferOf(blockdev.OpWrite, r.noise(512), region*rigRegionBytes)))
		}
		if !bytes.Equal(r.disks["b"].Peek(superblock.DataOffset, rigColumnBytes), before) {
			t.Fatal("data was written before its bit was durable on both members")
		}
		(<-bitmapWrites).Run()
		(<-bitmapWrites).Run() // for the other five
		for _, answer := range answers {
			r.must(<-answer)
		}
		r.write(4096, 512) // its bit is set, so this is not held
		if dirty := r.metadata("a").DirtyBytes; dirty != 6*rigRegionBytes {
			t.Errorf("%d bytes are dirty", dirty)
		}
		r.disks["a"].Intercept(nil)
		if r.idle(); r.metadata("a").DirtyBytes != 0 {
			t.Error("idle bits stay set")
		}
		r.write(0, 512)
		if r.close(); r.metadata("b").DirtyBytes != 0 {
			t.Error("a clean stop leaves bits set")
		}
	})
}

func TestExtentsShowHolesButNeverHideData(t *testing.T) {
	withRig(t, Level10, 4, func(r *rig) {
		r.open()
		size := int64(len(r.want))
		r.write(12*kib, 40*kib)
		wantHoles := func(want int64) {
			t.Helper()
			if got := r.verifyHoles(0, size); got != want {
				t.Errorf("%d bytes of holes, want %d", got, want)
			}
		}
		wantHoles(size - 40*kib)
		r.must(r.volume.Fail(0))
		r.write(size-rigChunkBytes-4096, 4096)
		wantHoles(size - 44*kib)
		r.add("e", rigDiskBytes, testdisk.Options{}).Hold(data(blockdev.OpWrite))
		r.replace(0, "e")
		r.wantState(StateRebuilding)
		wantHoles(size - 44*kib)
	})
}

// instant is a device that does nothing, at the next Kick.
type instant struct{ waiting, running []blockdev.Completion }

func (*instant) Info() blockdev.Info          { return blockdev.Info{SizeBytes: 1 << 40} }
func (*instant) Close() error                 { return nil }
func (d *instant) Submit(r *blockdev.Request) { d.waiting = append(d.waiting, r.Completion) }
func (*instant) Kick()                        {}

func (d *instant) complete() {
	d.running, d.waiting = d.waiting, d.running[:0]
	for _, completion := range d.running {
		completion.Done(nil)
	}
}

// BenchmarkRequest measures the layer's own cost: time and allocations per request.
func BenchmarkRequest(b *testing.B) {
	for _, count := range []int{4, 40} {
		for op, name := range []string{blockdev.OpRead: "read", blockdev.OpWrite: "write"} {
			b.Run(fmt.Sprintf("%s/members=%d", name, count), func(b *testing.B) {
				disks, devices := make([]instant, count), make([]blockdev.Device, count)
				for i := range disks {
					devices[i] = &disks[i]
				}
				v, err := Model(Level10, 512*kib, devices)
				if err != nil {
					b.Fatal(err)
				}
				request := transferOf(blockdev.Op(op), make([]byte, 4096), 0)
				request.Completion = blockdev.CompletionFunc(func(error) {})
				b.ReportAllocs()
				for b.Loop() {
					request.Offset = (request.Offset + 516*kib) % (1 << 36)
					v.Submit(&request)
					v.Kick()
					column, _ := v.striping.Load().To.Locate(request.Offset)
					disks[2*column].complete()
					disks[2*column+1].complete()
				}
			})
		}
	}
}
