package raid

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// stall makes a disk answer nothing for as long as each request says. With its error, that request fails.
func (r *rig) stall(name string, duration func(*blockdev.Request) (time.Duration, error)) {
	var mu sync.Mutex
	var freeAt time.Time
	r.disks[name].Intercept(func(op *testdisk.Op) {
		mu.Lock()
		defer mu.Unlock()
		took, err := duration(&op.Request)
		freeAt = time.Now().Add(max(time.Until(freeAt), 0) + took)
		time.AfterFunc(time.Until(freeAt), func() {
			if err != nil {
				op.Fail(err)
			}
			op.Run()
		})
	})
}

// slowBadSector takes two minutes to fail, until it is written.
func (r *rig) slowBadSector(name string, memberOffset int64) (rewritten *bool) {
	rewritten = new(bool)
	r.stall(name, func(q *blockdev.Request) (time.Duration, error) {
		meets := q.Offset <= memberOffset && memberOffset < q.Offset+q.Length
		if *rewritten = *rewritten || meets && q.Op == blockdev.OpWrite; meets && q.Op == blockdev.OpRead && !*rewritten {
			return 2 * time.Minute, errInjected
		}
		return 0, nil
	})
	return rewritten
}

func TestASectorThatTakesMinutesToFailIsRewrittenAndTheScrubGoesOn(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		rewritten := r.slowBadSector("b", superblock.DataOffset+100*kib)
		id, err := r.volume.Scrub(false)
		r.must(err)
		time.Sleep(4 * time.Minute)
		r.converge()
		if task, m := r.task(id), r.member(1); task.State != TaskDone || !*rewritten || m.Errors != 1 || m.Worn {
			r.Errorf("rewritten: %v; %+v; %+v", *rewritten, task, m)
		}
	})
}

func TestASwapEndsThoughItsOnlySourceHangsOnASector(t *testing.T) {
	withRig(t, Level0, 2, func(r *rig) {
		r.add("a", rigDiskBytes, testdisk.Options{Remote: true})
		r.add("c", rigDiskBytes, testdisk.Options{})
		r.open()
		r.fill()
		var hung atomic.Int32
		r.disks["a"].Intercept(func(op *testdisk.Op) {
			if q, at := op.Request, int64(superblock.DataOffset+100*kib); q.Op != blockdev.OpRead || at < q.Offset || at >= q.Offset+q.Length {
				op.Run()
			} else {
				hung.Add(1)
			}
		})
		r.replace(0, "c")
		time.Sleep(20 * time.Minute)
		if status := r.volume.Status(); status.Members[0].Path != "c" || status.LostBytes != block || hung.Load() > 5 {
			r.Errorf("after %d hangs: %+v", hung.Load(), status)
		}
	})
}

func TestAStallUsesUpNoSpareUntilItHasLasted(t *testing.T) {
	for stall, holder := range map[time.Duration]string{time.Minute: "b", time.Hour: "spare"} {
		withRig(t, Level10, 2, func(r *rig) {
			r.add("spare", rigDiskBytes, testdisk.Options{})
			r.config.Spares = []string{"spare"}
			r.open()
			r.fill()
			first := once(data(blockdev.OpWrite))
			r.stall("b", func(q *blockdev.Request) (time.Duration, error) {
				if first(q) {
					return stall, nil
				}
				return 0, nil
			})
			r.write(0, 8*kib)
			time.Sleep(10 * time.Minute)
			if r.converge(); r.member(1).Path != holder {
				r.Errorf("after a stall of %v: %+v", stall, r.member(1))
			}
		})
	}
}

func TestARebuildOntoADiskThatKeepsStallingEnds(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.Fail(1))
		r.add("c", rigDiskBytes, testdisk.Options{})
		var takenBytes int64
		r.stall("c", func(q *blockdev.Request) (time.Duration, error) {
			if !data(blockdev.OpWrite)(q) {
				return 0, nil
			}
			if takenBytes += q.Length; takenBytes > 3*rigRegionBytes {
				takenBytes = 0
				return time.Minute, nil
			}
			return 0, nil
		})
		r.replace(1, "c")
		time.Sleep(10 * time.Minute)
		r.converge()
	})
}

func TestRequestsWaitWhenBothLinksOfAPairBlip(t *testing.T) {
	for _, request := range []func(*rig){(*rig).verify, func(r *rig) { r.write(0, 64*kib) }} {
		withVolume(t, Level10, 2, func(r *rig) {
			r.disconnect("a", time.Second/2)
			r.disconnect("b", time.Second/2)
			request(r)
			r.converge()
		})
	}
}

func TestBothDisksOfAPairMayBePulledForAMoment(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.unplug("a", "b")
		r.disks["a"].Unplug()
		r.disks["b"].Unplug()
		time.AfterFunc(time.Second/2, func() { r.unplug() })
		r.verify()
		r.converge()
	})
}

type blockedWriter chan struct{}

func (w blockedWriter) Write(p []byte) (int, error) {
	<-w
	return len(p), nil
}

func TestALoggerOrHandlerThatBlocksHoldsUpNoRequest(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.close()
		blocked := make(blockedWriter)
		defer close(blocked)
		r.config.Logger, r.config.OnEvent = slog.New(slog.NewTextHandler(blocked, nil)), func(Event) { <-blocked }
		r.open()
		r.disks["a"].FailIf(errInjected, anything)
		r.write(0, 64*kib)
		r.verify()
		r.wantState(StateDegraded, MemberFailed, MemberActive)
	})
}
