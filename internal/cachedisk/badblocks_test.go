package cachedisk_test

import (
	"bytes"
	"context"
	"slices"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

const badOffset = 8 * mib

// badBlocks each leave the log with a block at badOffset that cannot reach the members.
var badBlocks = map[string]struct {
	make     func(*virtualRig)
	readable bool
	says     string
}{
	"damaged on both cache disks": {says: "no cache disk has a good copy", make: func(r *virtualRig) {
		r.write(badOffset, 8*kib, 1)
		r.damageBoth(1, 1)
	}},
	"part of one that the members have lost": {says: "lost the rest", make: func(r *virtualRig) {
		r.write(badOffset, 4*kib, 0x5a)
		r.close()
		d, at := r.members["a"], r.memberOffset()
		d.Poke([]byte{1}, at)
		r.open().write(badOffset+3584, 9*kib, 2) // its neighbours must not be lost with it
	}},
	"on a sector that cannot be written": {says: "cannot write", readable: true, make: func(r *virtualRig) {
		r.write(badOffset, 4*kib, 0x5a)
		r.close()
		r.open()
		r.refuseWrites(r.memberOffset(), 4*kib)
		r.write(badOffset, 16*kib, 2)
	}},
}

func (r *virtualRig) memberOffset() int64 {
	return int64(bytes.Index(r.members["a"].Peek(0, volumeBytes), r.want[badOffset:][:4*kib]))
}

func (r *virtualRig) refuseWrites(offset, length int64) {
	r.members["a"].FailIf(syscall.EIO, func(q *blockdev.Request) bool {
		return q.Op == blockdev.OpWrite && q.Offset < offset+length && offset < q.Offset+q.Length
	})
}

// lap writes other blocks, into the log and over it, until the ring has been used several times.
func (r *rig) lap() {
	for i := range int64(100) {
		r.write(i%20*64*kib, 32*kib, byte(i))
		r.zero(i%20*64*kib, 4*kib)
	}
}

func TestABadBlockCostsOnlyItself(t *testing.T) {
	for name, bad := range badBlocks {
		begin := func(r *virtualRig) {
			r.config.LogBytes = mib
			r.open()
			bad.make(r)
			r.awaitEvent(cachedisk.EventLogBadBlocks)
			r.lap()
			r.close() // and the log stays
			r.open().lap()
			r.wantState(cachedisk.StateWriteBack)
			if log := r.cache.Status().Log; !slices.Equal(log.BadBlocks, span(badOffset, 4*kib)) || log.LoggedBytes < 3*mib || (log.LostBytes == 0) != bad.readable {
				r.t.Errorf("%+v", log)
			}
			if r.check(badOffset+4*kib, mib); bad.readable {
				r.check(badOffset, 4*kib)
			} else {
				r.wantError(blockdev.ReadAt(r.cache, make([]byte, 4*kib), badOffset), syscall.EIO)
			}
			_, err := r.cache.CheckDetach()
			r.wantError(err, raid.ErrWriteLog, "4096 bytes at volume offset 8388608")
			r.wantError(r.cache.Detach(context.Background()), raid.ErrWriteLog, bad.says, "4096 bytes at volume offset 8388608", "uncache --accept-loss --disks a,b --cache-disks x,y")
			r.lap()
		}
		withVirtualRig(t, name+", overwritten", func(r *virtualRig) {
			begin(r)
			r.members["a"].Intercept(nil)
			r.write(badOffset, 4*kib, 9)
			r.must(r.cache.Detach(context.Background()))
			r.close()
			r.checkMembers()
		})
		withVirtualRig(t, name+", given up", func(r *virtualRig) {
			begin(r)
			r.close()
			r.wantLoss(r.salvage(false), cachedisk.Loss{Lost: span(badOffset, 4*kib)})
			r.members["a"].Intercept(nil)
			r.config = cachedisk.Config{}
			r.open().write(badOffset, 4*kib, 9)
			r.check(0, volumeBytes)
			r.close()
		})
	}
}

func TestAMemberThatRefusesEveryBlockIsNoLossToAccept(t *testing.T) {
	withVirtualRig(t, "and the log is stuck until it works", func(r *virtualRig) {
		r.config.LogBytes = mib
		r.open()
		r.refuseWrites(mib, 8*mib)
		r.write(0, 60*kib, 1)
		r.awaitEvent(cachedisk.EventLogStuck)
		r.close()
		_, err := r.trySalvage(false, nil)
		r.wantError(err, syscall.EIO, "cannot write")

		r.open()
		time.Sleep(time.Minute)
		r.wantState(cachedisk.StateStuck)
		r.members["a"].Intercept(nil)
		time.Sleep(2 * time.Minute)
		r.wantState(cachedisk.StateWriteBack)
		r.close()
		r.checkMembers()
	})
}

func TestNoNumberOfUnreadableBlocksSticksTheLog(t *testing.T) {
	for name, c := range map[string]struct {
		logBytes, records, blocks int64
		state                     cachedisk.State
	}{
		"a few in a row":                   {mib, 1, 5, cachedisk.StateWriteBack},
		"more than can be carried at once": {mib, 18, 1, cachedisk.StateWriteBack},
		"over a quarter of the ring":       {128 * kib, 5, 2, cachedisk.StateDraining},
		"all that writers can put in":      {mib, 11, 16, cachedisk.StateDraining},
	} {
		withVirtualRig(t, name, func(r *virtualRig) {
			r.config.LogBytes = c.logBytes
			release := r.open().holdDrain()
			for i := range c.records {
				r.write(badOffset+i*c.blocks*4*kib, c.blocks*4*kib, 1)
			}
			for i := range c.records {
				r.damageBoth(i*(1+c.blocks)+1, c.blocks)
			}
			release()
			time.Sleep(time.Minute)
			r.lap()
			r.close()
			r.open()
			time.Sleep(time.Minute)
			r.lap()
			r.wantState(c.state)
			badBytes := c.records * c.blocks * 4 * kib
			if log := r.cache.Status().Log; !slices.Equal(log.BadBlocks, span(badOffset, badBytes)) {
				r.t.Errorf("%+v", log)
			}
			for offset := badOffset + badBytes - 4*kib; offset >= badOffset; offset -= 4 * kib { // the oldest last
				r.wantError(blockdev.ReadAt(r.cache, make([]byte, 4*kib), offset), syscall.EIO)
				r.write(offset, 4*kib, 3)
			}
			r.must(r.cache.Detach(context.Background()))
			r.close()
			r.checkMembers()
		})
	}
}
