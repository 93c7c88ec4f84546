package cachedisk_test

import (
	"sync"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// drainUntilMarked overwrites the first blocks, and waits until the members' mark and the
// headers know that two records, which are four blocks of the ring, were drained.
func (r *rig) drainUntilMarked() {
	var marked sync.WaitGroup
	for _, ssd := range r.ssds {
		marked.Add(1)
		done := sync.OnceFunc(marked.Done)
		ssd.Intercept(func(op *testdisk.Op) {
			var h header.Header
			if op.Request.Offset == header.Offset && op.Request.FUA {
				h, _ = header.Decode(op.Data()) // a zero header is passed over
			}
			if op.Run(); h.MarkedTail >= 4 {
				done()
			}
		})
	}
	r.write(0, 4*kib, 2)
	r.write(4*kib, 4*kib, 2)
	marked.Wait()
}

func smallLogRig(t *testing.T) *rig {
	r := newRig(t, cachedisk.WriteBack)
	r.config.LogBytes = 128 * kib
	return r.open()
}

func TestALogThatHasGoneBackDoesNotUndoWhatWasDrained(t *testing.T) {
	r := smallLogRig(t)
	r.write(0, 4*kib, 1)
	earlier := r.cloneSSDs()
	r.drainUntilMarked()
	r.crash(func() {})

	r.ssds = earlier
	r.wantRefusal(raid.ErrWriteLog, "gone back to an earlier time", "--accept-loss")
	r.wantLoss(r.salvage(false), cachedisk.Loss{Unlisted: true})
	r.config = cachedisk.Config{}
	r.open().check(0, 4*kib)
}

func TestMembersFromEarlierInTheEpochDoNotTakeTheLog(t *testing.T) {
	r := smallLogRig(t)
	earlier := r.readMembers()
	r.drainUntilMarked()
	r.crash(func() { r.write(mib, 4*kib, 3) })
	current := r.readMembers()

	r.writeMembers(earlier)
	r.wantRefusal(raid.ErrWriteLog, "drained further than these members know")
	r.wantLoss(r.salvage(false), cachedisk.Loss{Unlisted: true}) // which must leave the log to its own members
	r.writeMembers(current)
	r.open().check(0, volumeBytes)
}

// A check takes no lock, so it may read the members just before a server marks its tail.
func TestACheckDoesNotTakeRunningMembersForOldOnes(t *testing.T) {
	r := smallLogRig(t)
	config, overtake := r.config, sync.OnceFunc(r.drainUntilMarked)
	config.OpenDisk = func(name string, _ member.Options) (blockdev.Device, error) {
		overtake()
		return r.ssds[name].Clone(testdisk.Options{Name: name}).Open(), nil
	}
	_, _, err := cachedisk.Check(r.volume, config, cachedisk.Serve)
	r.must(err)
}
