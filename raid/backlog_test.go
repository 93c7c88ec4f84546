package raid

import (
	"errors"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/rig/testdisk"
)

// serveSlowly makes every disk take one matching request a second.
func (r *rig) serveSlowly(match func(*blockdev.Request) bool) {
	for _, disk := range r.disks {
		var mu sync.Mutex
		var free time.Time
		disk.Intercept(func(op *testdisk.Op) {
			if !match(&op.Request) {
				op.Run()
				return
			}
			mu.Lock()
			defer mu.Unlock()
			wait := max(time.Until(free), 0) + time.Second
			free = time.Now().Add(wait)
			time.AfterFunc(wait, op.Run)
		})
	}
}

func (r *rig) prefetchBacklog(count int64) (answers []blockdev.Waiter) {
	r.serveSlowly(data(blockdev.OpRead))
	var batch []*blockdev.Request
	for i := range count {
		request, answer := transferOf(blockdev.OpRead, make([]byte, 512), i*1024), blockdev.NewWaiter()
		request.Completion = answer
		batch, answers = append(batch, &request), append(answers, answer)
	}
	r.volume.Prefetch(batch)
	r.volume.Kick()
	return answers
}

func TestAPrefetchBacklogFailsNoMember(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		for _, answer := range r.prefetchBacklog(200) {
			r.mustUnlessHedged(<-answer)
		}
		r.wantState(StateClean)
	})
}

func TestCancelledPrefetchIsNoFault(t *testing.T) {
	withPlainVolume(t, Level10, 2, func(r *rig) {
		answers := r.prefetchBacklog(200)
		r.volume.CancelPrefetch()
		r.wantErrno(<-answers[199], syscall.ECANCELED)
		r.mustUnlessHedged(<-answers[0])
		r.idle()
		for _, m := range r.volume.Status().Members {
			if m.State != MemberActive || m.Errors > 0 || m.ReadBytes > 8*512 {
				t.Errorf("%+v", m)
			}
		}
	})
}

func TestARequestThatOthersKeepPassingFailsItsMember(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.disks["a"].Hold(once(data(blockdev.OpWrite)))
		answer := r.start(transferOf(blockdev.OpWrite, r.want[:4096], 0))
		for range 10 {
			time.Sleep(defaultHangTimeout / 2)
			r.must(r.tryWrite(8192, 4096))
		}
		if synctest.Wait(); len(answer) == 0 {
			t.Error("the write still waits")
		}
		r.wantState(StateDegraded, MemberFailed)
	})
}

func TestManyLongZeroesFailNoMember(t *testing.T) {
	const count, lengthBytes = 200, 2 * longZeroBytes
	withRig(t, Level10, 2, func(r *rig) {
		for _, name := range r.config.Disks {
			r.add(name, 64*mib+count*lengthBytes, testdisk.Options{})
		}
		r.config.regionBytes = 0
		r.open()
		r.serveSlowly(data(blockdev.OpZero))
		var answers []blockdev.Waiter
		for i := range int64(count) {
			answers = append(answers, r.start(blockdev.Request{Op: blockdev.OpZero, Offset: i * lengthBytes, Length: lengthBytes}))
		}
		var err error
		for _, answer := range answers {
			err = errors.Join(err, <-answer)
		}
		r.must(err)
		r.wantState(StateClean)
	})
}

func (r *rig) mustUnlessHedged(err error) {
	r.Helper()
	if drive.Abandonment(err) == nil {
		r.must(err)
	}
}
