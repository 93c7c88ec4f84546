package cachedisk_test

import (
	"log/slog"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

const (
	hangTimeout = 10 * time.Second
	longOutage  = 10 * time.Minute
)

// virtualRig has test disks for members too, and lives in virtual time.
type virtualRig struct {
	*rig
	members map[string]*testdisk.Disk
	// unplugged keeps the cache disks from being opened.
	unplugged atomic.Bool
}

func withVirtualRig(t *testing.T, name string, test func(r *virtualRig)) {
	t.Run(name, func(t *testing.T) {
		bubble.Test(t, func(t *testing.T) {
			r := &virtualRig{rig: newRig(t, cachedisk.WriteBack), members: map[string]*testdisk.Disk{}}
			r.volume.Disks, r.volume.HangTimeout = []string{"a", "b"}, hangTimeout
			for _, name := range r.volume.Disks {
				r.members[name] = testdisk.New(volumeBytes, testdisk.Options{Name: name})
			}
			defer seam.Set(seam.Seams{
				OpenDisk:  func(name string, _ member.Options) (blockdev.Device, error) { return r.members[name].Open(), nil },
				ListDisks: func() []member.BlockDevice { return nil },
			})()
			r.config.OpenDisk = func(name string, _ member.Options) (blockdev.Device, error) {
				if r.unplugged.Load() {
					return nil, member.ErrAbsent
				}
				return r.ssds[name].Open(), nil
			}
			defer time.Sleep(2 * longOutage) // until the disks have let go of all
			test(r)
		})
	})
}

// pause stops the cache disks for a while, after which they carry on with nothing lost.
func (r *virtualRig) pause(duration time.Duration) {
	until := time.Now().Add(duration)
	for _, ssd := range r.ssds {
		ssd.Intercept(func(op *testdisk.Op) {
			time.AfterFunc(time.Until(until), func() {
				if slices.Contains(ssd.Pending(), op) { // unless it was aborted
					op.Run()
				}
			})
		})
	}
}

func (r *virtualRig) unplug(duration time.Duration) {
	r.unplugged.Store(true)
	for _, ssd := range r.ssds {
		ssd.Unplug()
	}
	time.AfterFunc(duration, func() { r.unplugged.Store(false) })
}

// readPatiently asks again for a read that was abandoned, as array.Array does.
func (r *virtualRig) readPatiently(offset int64) (first byte, err error) {
	p := make([]byte, 4*kib)
	if err = blockdev.ReadAt(r.cache, p, offset); drive.Abandonment(err) != nil {
		return r.readPatiently(offset)
	} else if err != nil {
		return 0, err
	}
	return p[0], nil
}

// wantWriteThrough requires that the log ends with nothing lost, and that all works afterwards.
func (r *virtualRig) wantWriteThrough() {
	r.awaitEvent(cachedisk.EventLogDrained)
	r.write(mib, 4*kib, 5)
	r.must(blockdev.Flush(r.cache))
	r.wantState(cachedisk.StateWriteThrough)
	r.close()
	r.checkMembers()
}

func TestTheLastCopyOfTheLogIsTakenBack(t *testing.T) {
	for name, c := range map[string]struct {
		outage           func(*virtualRig, time.Duration)
		duration         time.Duration
		remote, readsEnd bool
	}{
		"a long pause":            {outage: (*virtualRig).pause, duration: longOutage},
		"a long pause over NBD":   {outage: (*virtualRig).pause, duration: longOutage, remote: true, readsEnd: true},
		"unplugged for a moment":  {outage: (*virtualRig).unplug, duration: hangTimeout / 2},
		"unplugged for some time": {outage: (*virtualRig).unplug, duration: longOutage, readsEnd: true},
	} {
		for count, disks := range map[string][]string{"one disk": {"x"}, "two disks": {"x", "y"}} {
			withVirtualRig(t, name+", "+count, func(r *virtualRig) {
				r.config.Disks, r.config.Unmirrored = disks, len(disks) == 1
				for _, name := range disks {
					r.ssds[name] = testdisk.New(ssdBytes, testdisk.Options{Name: name, Remote: c.remote})
				}
				r.open().writeSome()
				r.must(blockdev.Flush(r.cache))
				c.outage(r, c.duration)
				if got, err := r.readPatiently(8 * mib); c.readsEnd {
					r.wantError(err, syscall.EIO)
				} else if err != nil || got != r.want[8*mib] {
					r.t.Errorf("a read during the outage gave %d, %v", got, err)
				}
				r.awaitEvent(cachedisk.EventDiskFailed)
				r.wantWriteThrough()
			})
		}
	}
}

func TestAnotherDiskIsNotTakenForTheOneThatWasPulled(t *testing.T) {
	withVirtualRig(t, "a blank one", func(r *virtualRig) {
		var impostor atomic.Pointer[testdisk.Disk]
		open := r.config.OpenDisk
		r.config.OpenDisk = func(name string, o member.Options) (blockdev.Device, error) {
			if d := impostor.Load(); d != nil {
				return d.Open(), nil
			}
			return open(name, o)
		}
		r.open().writeSome()
		blank := newSSD("blank")
		impostor.Store(blank)
		r.unplug(0)
		r.awaitEvent(cachedisk.EventLogStuck)
		impostor.Store(nil)
		if r.wantWriteThrough(); blank.Changes() > 0 || blank.InUse() {
			r.t.Error("the other disk was changed, or is still open")
		}
	})
}

func TestAnEmptyLogIsNotWaitedFor(t *testing.T) {
	withVirtualRig(t, "both disks hang", func(r *virtualRig) {
		r.open()
		r.pause(longOutage)
		began := time.Now()
		if r.write(0, 4*kib, 1); time.Since(began) > 2*hangTimeout {
			r.t.Errorf("the write took %v", time.Since(began))
		}
		r.wantWriteThrough()
	})
}

func TestAStopGivesUpOnALastCopyThatHangs(t *testing.T) {
	withVirtualRig(t, "and the next start has the log", func(r *virtualRig) {
		r.open().writeSome()
		r.must(blockdev.Flush(r.cache))
		ssds := r.cloneSSDs()
		r.pause(longOutage)
		r.wantError(r.cache.Close(), nil, "could not be drained")
		r.ssds = ssds
		r.open().check(0, volumeBytes)
		r.close()
	})
}

func TestOneWriteErrorOverLoggedDataIsTriedAgain(t *testing.T) {
	for _, name := range []string{"a", "x"} {
		withVirtualRig(t, name, func(r *virtualRig) {
			r.open().write(mib, 3*mib, 1) // past the log, and not flushed
			r.write(0, 4*kib, 2)
			var failed atomic.Bool
			map[string]*testdisk.Disk{"a": r.members["a"], "x": r.ssds["x"]}[name].FailIf(syscall.EIO, func(q *blockdev.Request) bool {
				return q.Op == blockdev.OpWrite && q.Offset >= mib && !failed.Swap(true)
			})
			r.write(0, 4*mib, 3)
			if r.must(blockdev.Flush(r.cache)); !failed.Load() {
				r.t.Error("no write failed")
			}
			time.Sleep(time.Minute)
			r.wantState(cachedisk.StateWriteBack)
			r.close()
			r.checkMembers()
		})
	}
}

type blockedWriter chan struct{}

func (w blockedWriter) Write(p []byte) (int, error) {
	<-w
	return len(p), nil
}

func TestABlockedLoggerOrHandlerHoldsUpNoWrite(t *testing.T) {
	withVirtualRig(t, "after a disk has failed", func(r *virtualRig) {
		blocked := make(blockedWriter)
		r.volume.Logger = slog.New(slog.NewTextHandler(blocked, nil))
		r.volume.OnEvent = func(e raid.Event) {
			<-blocked
			r.events <- e
		}
		r.open().writeSome()
		r.ssds["x"].FailIf(syscall.EIO, always)
		r.write(mib, 4*kib, 4)
		time.Sleep(time.Minute)
		r.wantState(cachedisk.StateWriteThrough)
		close(blocked)
		r.awaitEvent(cachedisk.EventDiskFailed)
		r.wantWriteThrough()
	})
}

func TestTheOnlyCopyIsTakenBackAfterItHangsInAStart(t *testing.T) {
	withVirtualRig(t, "beyond the last record", func(r *virtualRig) {
		r.open().writeSome()
		r.crashVirtually()
		r.config.Disks, r.config.Unmirrored = []string{"x"}, true
		r.ssds["x"].Intercept(func(op *testdisk.Op) {
			if op.Request.Op == blockdev.OpRead && op.Request.Offset == logOffset+4*mib {
				time.AfterFunc(longOutage, op.Run)
			} else {
				op.Run()
			}
		})
		r.open()
		time.Sleep(longOutage + 2*time.Minute)
		r.wantState(cachedisk.StateWriteThrough)
		r.check(0, volumeBytes)
		r.close()
		r.checkMembers()
	})
}
