package cachedisk_test

import (
	"context"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
)

func always(*blockdev.Request) bool { return true }

func TestFlushAndFUAReachEveryCopy(t *testing.T) {
	for name, harden := range map[string]func(*rig){
		"flush": func(r *rig) { r.must(blockdev.Flush(r.cache)) },
		"FUA": func(r *rig) {
			r.must(blockdev.Do(r.cache, blockdev.Request{Op: blockdev.OpWrite, FUA: true, Offset: mib, Length: 4 * kib, Buffers: [][]byte{make([]byte, 4*kib)}}))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, cachedisk.WriteBack).open()
			defer r.holdDrain()()
			r.write(0, 4*kib, 1)
			for _, want := range []bool{true, false} {
				for name, ssd := range r.ssds {
					if ssd.Volatile(logOffset+4*kib) != want {
						t.Errorf("on %s, volatile should be %v", name, want)
					}
				}
				harden(r)
			}
		})
	}
}

func TestOnlyALoneStreamGoesPastTheLog(t *testing.T) {
	for streams, wantBypassed := range map[int64]int64{1: 12 * mib, 4: 0} {
		r := newRig(t, cachedisk.WriteBack).open()
		for i := range int64(128) {
			r.write(i%streams*8*mib+i/streams*128*kib, 128*kib, byte(i))
		}
		if log := r.cache.Status().Log; log.BypassedBytes != wantBypassed || log.LoggedBytes != 16*mib-wantBypassed {
			t.Errorf("%d streams: %+v", streams, log)
		}
		r.close()
		r.checkMembers()
	}
}

func TestWritersWaitForAFullLog(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack)
	r.config.LogBytes = 128 * kib
	release := r.open().holdDrain()
	var writes []blockdev.Waiter
	for i := range int64(40) {
		block, done := r.want[i*8*kib:][:4*kib], blockdev.NewWaiter()
		block[0] = byte(i + 1)
		r.cache.Submit(&blockdev.Request{Op: blockdev.OpWrite, Offset: i * 8 * kib, Length: 4 * kib, Buffers: [][]byte{block}, Completion: done})
		writes = append(writes, done)
	}
	r.cache.Kick()
	if log := r.cache.Status().Log; log.PacedWrites == 0 || log.UsedBytes > log.CapacityBytes {
		t.Errorf("%+v", log)
	}
	release()
	for _, done := range writes {
		r.must(<-done)
	}
	r.close()
	r.checkMembers()
}

func TestTheLogIsDrainedWhenADiskIsLost(t *testing.T) {
	for name, lose := range map[string]func(*rig){
		"it fails":        func(r *rig) { r.ssds["x"].FailIf(syscall.EIO, always) },
		"it is unplugged": func(r *rig) { r.ssds["x"].Unplug() },
		"it hangs":        func(r *rig) { r.ssds["x"].Hold(always) },
		"both refuse writes": func(r *rig) {
			for _, ssd := range r.ssds {
				ssd.FailIf(syscall.EIO, func(request *blockdev.Request) bool { return request.Op != blockdev.OpRead })
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, cachedisk.WriteBack)
			r.volume.HangTimeout = time.Second
			r.open().writeSome()
			lose(r)
			r.write(mib, 4*kib, 5)
			r.awaitEvent(cachedisk.EventDiskFailed)
			r.awaitEvent(cachedisk.EventLogDrained)
			r.write(3*mib, 4*kib, 6)
			r.wantState(cachedisk.StateWriteThrough)
			if disk := r.cache.Status().Disks[0]; disk.State != cachedisk.DiskFailed || disk.Problem == "" {
				t.Errorf("%+v", disk)
			}
			r.check(0, volumeBytes)
			_ = r.cache.Close() // the disk's fault may be reported again
			r.checkMembers()
		})
	}
}

func TestDetachLeavesWholeMembersAndBlankDisks(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack).open()
	release := r.holdDrain()
	r.writeSome()
	cancelled, cancel := context.WithCancel(context.Background())
	cancel()
	r.wantError(r.cache.Detach(cancelled), context.Canceled)
	r.wantState(cachedisk.StateDraining)
	release()

	r.must(r.cache.Detach(context.Background()))
	r.wantState(cachedisk.StateDetached)
	r.write(mib, 4*kib, 5)
	r.close()
	r.checkMembers()
	for name, ssd := range r.ssds {
		if slices.Max(ssd.Peek(0, mib)) != 0 {
			t.Errorf("%s is not blank", name)
		}
	}
}

// Other tools, and other members, go by the label and the header after a power cut too.
func TestLabelsAndHeadersAreChangedDurably(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack).open()
	wantDurable := func(after string) {
		for name, ssd := range r.ssds {
			if ssd.Volatile(0) || ssd.Volatile(headerOffset) {
				t.Errorf("after %s, a power cut could change what %s is", after, name)
			}
		}
	}
	wantDurable("a start")
	r.must(r.cache.Detach(context.Background()))
	wantDurable("detaching")
}

// A copying client skips holes, so it would lose a logged write that lies in one.
func TestLoggedWritesAreNoHoles(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack).open()
	defer r.holdDrain()()
	r.writeSome()
	var holeBytes int64
	for offset := int64(0); offset < volumeBytes; {
		extents, err := r.cache.Extents(offset, volumeBytes-offset)
		r.must(err)
		for _, extent := range extents {
			if extent.Hole || extent.Zero {
				holeBytes += extent.Length
				if slices.Max(r.want[offset:][:extent.Length]) != 0 {
					t.Errorf("%+v at %d has data", extent, offset)
				}
			}
			offset += extent.Length
		}
	}
	if holeBytes < volumeBytes/2 {
		t.Errorf("only %d bytes are holes", holeBytes)
	}
}

func TestAPulledDiskIsNotCalledFull(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack).open()
	writes := r.ssds["x"].Hold(func(request *blockdev.Request) bool { return request.FUA })
	r.write(0, 4*kib, 1)
	detached := make(chan error)
	go func() { detached <- r.cache.Detach(context.Background()) }()
	header := <-writes
	r.ssds["x"].Intercept(nil)
	r.ssds["x"].Unplug()
	header.Refuse(syscall.ENOSPC)
	if e := r.awaitEvent(cachedisk.EventDiskFailed); !strings.Contains(e.Detail, testdisk.ErrGone.Error()) {
		t.Errorf("the cause is given as %q", e.Detail)
	}
	r.must(<-detached)
}
