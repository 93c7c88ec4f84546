package cachedisk_test

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

func (r *rig) protect(names ...string) { r.protected = names }

// damageBoth overwrites blocks of the ring, from a position on.
func (r *rig) damageBoth(position, count int64) {
	for i := range count {
		r.damage("x", logOffset+(position+i)*4*kib)
		r.damage("y", logOffset+(position+i)*4*kib)
	}
}

// spoil makes blocks of the ring unreadable, and counts the reads that fail.
func (r *rig) spoil(position, count int64, names ...string) *atomic.Int64 {
	failed, start := new(atomic.Int64), logOffset+position*4*kib
	for _, name := range names {
		r.ssds[name].FailIf(syscall.EIO, func(q *blockdev.Request) bool {
			return q.Op == blockdev.OpRead && q.Offset < start+count*4*kib && start < q.Offset+q.Length && failed.Add(1) > 0
		})
	}
	return failed
}

// rescue leaves a blank disk, and a copy of x on a larger one that has a signature near its end.
func (r *rig) rescue(signature string, fromEnd int64) {
	larger := testdisk.New(2*ssdBytes, testdisk.Options{Name: "x"})
	larger.Poke(r.ssds["x"].Peek(0, ssdBytes), 0)
	larger.Poke([]byte(signature), 2*ssdBytes-fromEnd)
	r.ssds["x"], r.ssds["y"] = larger, newSSD("y")
}

func (r *rig) watchSSDs() (wantUnchanged func()) {
	changes := map[string]uint64{}
	for name, ssd := range r.ssds {
		changes[name] = ssd.Changes()
	}
	return func() {
		r.t.Helper()
		for name, ssd := range r.ssds {
			if ssd.Changes() != changes[name] {
				r.t.Errorf("%s was changed", name)
			}
		}
	}
}

// trySalvage requires that the plan is the one that Check gives, and that no cache disk changes.
func (r *rig) trySalvage(trustLog bool, answer error) (final cachedisk.Loss, err error) {
	r.t.Helper()
	defer r.watchSSDs()()
	_, checked, err := cachedisk.Check(r.volume, r.config, map[bool]cachedisk.Aim{false: cachedisk.AcceptLoss, true: cachedisk.TrustLog}[trustLog])
	r.must(err)
	err = cachedisk.Salvage(context.Background(), r.volume, r.config, cachedisk.Salvager{
		TrustLog: trustLog,
		Begin: func(plan cachedisk.Plan) error {
			if !reflect.DeepEqual(plan, checked) {
				r.t.Errorf("the plan is %+v, and a check gave %+v", plan, checked)
			}
			return nil
		},
		Follow: func(drain func() error, _ func() *cachedisk.Status) error { return drain() },
		Finish: func(loss cachedisk.Loss) error {
			final = loss
			return answer
		},
	})
	return final, err
}

func (r *rig) salvage(trustLog bool) cachedisk.Loss {
	r.t.Helper()
	loss, err := r.trySalvage(trustLog, nil)
	r.must(err)
	return loss
}

func (r *rig) wantLoss(got, want cachedisk.Loss) {
	r.t.Helper()
	if !reflect.DeepEqual(got, want) {
		r.t.Errorf("the loss is %+v, want %+v", got, want)
	}
}

func span(offset, length int64) []cachedisk.Span {
	return []cachedisk.Span{{Offset: offset, End: offset + length}}
}

// cancelledRig has a record at 0, one at 2 that the record at 4 has cancelled, and so many more from 5 on.
func cancelledRig(t *testing.T, more int64) *rig {
	r := newRig(t, cachedisk.WriteBack).open()
	r.crash(func() {
		r.write(8*mib, 4*kib, 1)
		r.write(0, 4*kib, 2)
		r.write(0, 4*mib, 3)
		for i := range more {
			r.write(16*mib+i*4*kib, 4*kib, 4)
			r.must(blockdev.Flush(r.cache))
		}
	})
	return r
}

func TestADamagedCancelRecordIsKnownFromTheNext(t *testing.T) {
	r := cancelledRig(t, 1)
	r.damageBoth(4, 1)
	r.crashAfterStart()
	r.damageBoth(5, 1) // the start has stored the cancel record again, so this is not needed any more
	r.wantLoss(r.salvage(false), cachedisk.Loss{Unlisted: true, Doubtful: span(8*mib, 4*kib)})
	clear(r.want[8*mib:])
	r.checkMembers()

	r = cancelledRig(t, 1)
	r.damageBoth(4, 1)
	r.open().close()
	r.checkMembers()
}

func TestRecordsThatAreGoneCostOnlyTheirOwnWrites(t *testing.T) {
	r := cancelledRig(t, 40)
	r.damageBoth(4, 1+2*30)
	r.wantRefusal(raid.ErrWriteLog, "record at byte 1069056", "122880 bytes at volume offset 16777216", "ssrd uncache --accept-loss")
	r.wantLoss(r.salvage(false), cachedisk.Loss{Lost: span(16*mib, 30*4*kib)})
	clear(r.want[16*mib:][:30*4*kib])
	r.checkMembers()
}

func TestWhatAMissingRecordMayHaveCancelledIsTheOperatorsChoice(t *testing.T) {
	doubtful := append(span(0, 4*kib), span(8*mib, 4*kib)...)
	for name, c := range map[string]struct {
		more, damaged int64
		lost          []cachedisk.Span
	}{
		"the last record":          {0, 1, nil},
		"more than a record knows": {70, 1 + 2*61, span(16*mib+4*kib, 60*4*kib)},
	} {
		for _, trustLog := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				r := cancelledRig(t, c.more)
				r.damageBoth(4, c.damaged)
				steps := advice.Explain(r.tryOpen()).Advice
				if len(steps) != 3 || steps[0].GivesUp != "" || slices.Contains(steps[1].Command, "--trust-log") || !strings.Contains(steps[2].GivesUp, "newer data") {
					t.Errorf("the advice is %+v", steps)
				}
				r.wantLoss(r.salvage(trustLog), cachedisk.Loss{Unlisted: true, Lost: c.lost, Doubtful: doubtful, Trusted: trustLog})
				clear(r.want[16*mib:][:c.damaged/2*4*kib])
				if trustLog {
					copy(r.want, slices.Repeat([]byte{2}, 4*kib))
				} else {
					clear(r.want[8*mib:][:4*kib])
				}
				r.checkMembers()
			})
		}
	}
}

// A power cut can leave the pages that an SSD was writing unreadable.
func TestAnUnreadableEndDoesNotCostTheRecordsBeforeIt(t *testing.T) {
	r := cancelledRig(t, 3)
	r.spoil(9, 4, "x", "y")
	r.wantRefusal(raid.ErrWriteLog, "where flushed writes may be")
	r.wantLoss(r.salvage(false), cachedisk.Loss{Unlisted: true})
	clear(r.want[16*mib+8*kib:])
	r.checkMembers()
}

func TestAnUnreadableEndDoesNotUndoWhatWasDrainedOfIt(t *testing.T) {
	withVirtualRig(t, "before the tail has moved", func(r *virtualRig) {
		r.open().write(0, 4*kib, 1)
		r.write(0, 4*kib, 2)
		r.must(blockdev.Flush(r.cache))
		crashed := make(chan struct{})
		r.members["a"].Intercept(func(op *testdisk.Op) {
			if op.Request.Op == blockdev.OpFlush && r.cache.Status().Log.DrainedBytes > 0 {
				go func() { <-crashed; op.Run() }()
			} else {
				op.Run()
			}
		})
		time.Sleep(2 * time.Second)
		ssds, members := r.cloneSSDs(), r.cloneMembers()
		close(crashed)
		r.close()
		r.ssds, r.members = ssds, members
		r.spoil(2, 2, "x", "y")
		r.wantLoss(r.salvage(false), cachedisk.Loss{Unlisted: true, Doubtful: span(0, 4*kib)})
		r.checkMembers()
	})
}

func TestALossThatIsNotConfirmedCanStillBeAvoided(t *testing.T) {
	r := crashedRig(t)
	whole, refused := r.ssds["y"], errors.New("no")
	delete(r.ssds, "y")
	r.damage("x", logOffset+4*kib)
	loss, err := r.trySalvage(false, refused)
	r.wantError(err, refused)
	r.wantLoss(loss, cachedisk.Loss{Lost: span(8*mib, 4*kib)})
	r.ssds["y"] = whole
	r.open().check(0, volumeBytes)
}

func TestADiskThatGoesAwayIsNoDamageToAccept(t *testing.T) {
	withVirtualRig(t, "during the drain", func(r *virtualRig) {
		r.open().writeSome()
		r.crashVirtually()
		r.wantError(cachedisk.Salvage(context.Background(), r.volume, r.config, cachedisk.Salvager{
			Begin:  func(cachedisk.Plan) error { r.unplug(longOutage); return nil },
			Follow: func(drain func() error, _ func() *cachedisk.Status) error { return drain() },
			Finish: func(cachedisk.Loss) error { return nil },
		}), syscall.EIO, "no cache disk answers")
		time.Sleep(longOutage + time.Second)
		r.open().close()
		r.checkMembers()
	})
}

// wantNoSalvage requires a refusal before the operator is asked.
func (r *rig) wantNoSalvage(phrase string) {
	r.t.Helper()
	r.wantError(cachedisk.Salvage(context.Background(), r.volume, r.config, cachedisk.Salvager{
		Begin: func(cachedisk.Plan) error { return errors.New("a loss was offered") },
	}), nil, "may still be readable", phrase)
}

func TestALogThatCannotBeOpenedNowIsNotGivenUp(t *testing.T) {
	for _, obstacle := range []error{member.ErrBusy, syscall.EACCES} {
		r := crashedRig(t)
		delete(r.ssds, "y")
		open := r.config.OpenDisk
		r.config.OpenDisk = func(name string, o member.Options) (blockdev.Device, error) {
			if name == "x" {
				return nil, obstacle
			}
			return open(name, o)
		}
		r.wantNoSalvage(obstacle.Error())
		r.config.OpenDisk = open
		r.open().check(0, volumeBytes)
	}
}

func TestALogBehindASlowSectorIsNotGivenUp(t *testing.T) {
	withVirtualRig(t, "and a check waits as long as a start", func(r *virtualRig) {
		r.open().writeSome()
		r.crashVirtually()
		r.ssds["y"] = newSSD("y")
		r.ssds["x"].Intercept(func(op *testdisk.Op) {
			if op.Request.Op == blockdev.OpRead && op.Request.Offset == logOffset {
				time.AfterFunc(time.Minute, op.Run)
			} else {
				op.Run()
			}
		})
		r.wantNoSalvage("x stopped answering")
		time.Sleep(time.Minute)
		r.volume.HangTimeout = 5 * time.Minute
		_, _, err := cachedisk.Check(r.volume, r.config, cachedisk.Detach)
		r.must(err)
		r.wantLoss(r.salvage(false), cachedisk.Loss{})
		r.checkMembers()
	})
}

func TestMembersThatHaveMissedARunCanBeGivenItsLog(t *testing.T) {
	for _, trustLog := range []bool{false, true} {
		r := newRig(t, cachedisk.WriteBack)
		r.open().close()
		old := r.readMembers()
		r.open().close()
		r.open().crash(func() { r.write(8*mib, 4*kib, 1) })
		r.writeMembers(old)
		r.wantRefusal(raid.ErrWriteLog, "from a later run", "--trust-log")
		r.wantLoss(r.salvage(trustLog), cachedisk.Loss{Unlisted: true, Doubtful: span(8*mib, 4*kib), Trusted: trustLog})
		if !trustLog {
			clear(r.want)
		}
		r.checkMembers()
	}
}

func TestALogUnderAFileSystemIsOnlyRead(t *testing.T) {
	r := crashedRig(t)
	delete(r.ssds, "y")
	r.pokeExt4Magic("x")
	if steps := advice.Explain(r.tryOpen()).Advice; slices.ContainsFunc(steps, func(s advice.Step) bool { return strings.Contains(s.String(), "MiB") }) {
		t.Errorf("the advice is %+v", steps)
	}
	if loss := r.salvage(true); !loss.Unlisted || len(loss.Doubtful) != 3 {
		t.Errorf("the loss is %+v", loss)
	}
	r.checkMembers()
}

func TestAStartDoesNotReadEveryBadSectorBesideAWholeCopy(t *testing.T) {
	r := crashedRig(t)
	failed := r.spoil(300, 1500, "x")
	r.open().check(0, volumeBytes)
	if failed.Load() != 1 {
		t.Errorf("%d reads failed", failed.Load())
	}
}

func TestEachBlockComesFromADiskThatHasIt(t *testing.T) {
	for name, change := range map[string]func(*rig){
		"one with other bad sectors": func(r *rig) { r.spoil(2, 30, "y") },
		"one that has missed a start": func(r *rig) {
			missed := r.ssds["y"]
			delete(r.ssds, "y")
			r.crashAfterStart()
			r.ssds["y"] = missed
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := crashedRig(t)
			change(r)
			r.damage("x", logOffset+4*kib)
			r.open().check(0, volumeBytes)
		})
	}
}

func (r *virtualRig) cloneMembers() map[string]*testdisk.Disk {
	clones := map[string]*testdisk.Disk{}
	for name, d := range r.members {
		clones[name] = d.Clone(testdisk.Options{Name: name})
	}
	return clones
}

// crashVirtually leaves all disks as a kill would.
func (r *virtualRig) crashVirtually() {
	ssds, members := r.cloneSSDs(), r.cloneMembers()
	_ = r.cache.Close() // on the disks that are left behind
	r.cache, r.ssds, r.members = nil, ssds, members
}

func TestTheDiskThatFailedFirst(t *testing.T) {
	withVirtualRig(t, "has the log while nothing is answered without it", func(r *virtualRig) {
		r.open().writeSome()
		r.must(blockdev.Flush(r.cache))
		r.ssds["x"].Intercept(func(op *testdisk.Op) { op.Refuse(syscall.EIO) })
		r.ssds["y"].Intercept(func(op *testdisk.Op) {
			if op.Request.Op == blockdev.OpWrite {
				op.Run() // the record arrives, and its flush does not
			} else {
				time.AfterFunc(time.Second, func() { op.Fail(syscall.EIO) })
			}
		})
		r.wantError(blockdev.WriteAt(r.cache, make([]byte, 4*kib), 8*mib), syscall.EIO)
		r.crashVirtually()
		r.ssds["y"] = newSSD("y")
		r.open().close()
		r.checkMembers()
	})
	withVirtualRig(t, "does not undo what was answered without it", func(r *virtualRig) {
		r.open()
		release := r.holdDrain()
		r.write(0, 4*kib, 1)
		r.write(8*mib, 4*kib, 1)
		r.ssds["x"].Intercept(func(op *testdisk.Op) { op.Refuse(syscall.EIO) })
		r.zero(0, 4*kib)
		ssds, mark := r.cloneSSDs(), r.cache.Volume().CacheMark()
		if !mark.Log || mark.Disks != 2 {
			r.t.Fatalf("the mark is %+v", mark)
		}
		release()
		r.close()
		volume, err := raid.Open(r.volume)
		r.must(err)
		r.must(errors.Join(volume.SetCacheMark(mark), volume.Close()))

		r.ssds = map[string]*testdisk.Disk{"x": ssds["x"], "y": newSSD("y")}
		r.wantError(r.tryOpen(), raid.ErrWriteLog, "x failed, and the log went on without it")
		r.wantLoss(r.salvage(false), cachedisk.Loss{Unlisted: true, Doubtful: append(span(0, 4*kib), span(8*mib, 4*kib)...)})
		r.checkMembers()
	})
}
