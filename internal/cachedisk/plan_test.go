package cachedisk_test

import (
	"bytes"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

func TestACheckSaysWhatTheStartThenDoes(t *testing.T) {
	for name, c := range map[string]struct {
		change func(*rig)
		says   string
		state  cachedisk.DiskState
	}{
		"current":         {func(*rig) {}, "y goes on", cachedisk.DiskActive},
		"blank":           {func(r *rig) { r.ssds["y"] = newSSD("y") }, "y becomes a cache disk, with a copy", cachedisk.DiskActive},
		"absent":          {func(r *rig) { delete(r.ssds, "y") }, "y is not used", cachedisk.DiskMissing},
		"read-only":       {func(r *rig) { r.protect("y") }, "y is only read", cachedisk.DiskFailed},
		"formatted":       {func(r *rig) { r.pokeExt4Magic("y") }, "y is only read: y holds an ext2", cachedisk.DiskFailed},
		"too small":       {func(r *rig) { r.ssds["y"] = testdisk.New(9*mib, testdisk.Options{}) }, "y is too small", cachedisk.DiskMissing},
		"damaged headers": {func(r *rig) { r.damage("y", headerOffset); r.ssds["y"].Poke([]byte{1}, 2*headerOffset+20) }, "wipe --force y", cachedisk.DiskMissing},
	} {
		t.Run(name, func(t *testing.T) {
			r := crashedRig(t)
			c.change(r)
			unchanged := r.watchDisks()
			_, plan, err := cachedisk.Check(r.volume, r.config, cachedisk.Serve)
			r.must(err)
			unchanged()
			said, status := fmt.Sprint(plan.Effects), r.open().cache.Status()
			if !strings.Contains(said, c.says) || !strings.Contains(said, "holds 80 KiB") || status.Disks[1].State != c.state ||
				strings.Contains(said, "write-back is off") == (status.State == cachedisk.StateWriteBack) {
				t.Errorf("the check says %s, and the start gives %+v", said, status)
			}
		})
	}
}

func TestACheckRefusesADamagedLogAsTheStartDoes(t *testing.T) {
	r := crashedRig(t)
	r.damageBoth(0, 2)
	_, _, err := cachedisk.Check(r.volume, r.config, cachedisk.Serve)
	if r.wantError(err, raid.ErrWriteLog); err.Error() != r.tryOpen().Error() {
		t.Errorf("the check says %v, and the start %v", err, r.tryOpen())
	}
}

// overtaken lets a server write after the first part of the ring has been read.
type overtaken struct {
	blockdev.Device
	write func()
}

func (d overtaken) Submit(q *blockdev.Request) {
	if q.Offset == logOffset+mib {
		d.write()
	}
	d.Device.Submit(q)
}

func TestACheckDoesNotTakeALogThatIsBeingWrittenForADamagedOne(t *testing.T) {
	r := newRig(t, cachedisk.WriteBack)
	r.config.Disks, r.config.Unmirrored = []string{"x"}, true
	r.open()
	config, offset := r.config, int64(0)
	config.OpenDisk = func(name string, _ member.Options) (blockdev.Device, error) {
		return overtaken{r.ssds[name].Open(), sync.OnceFunc(func() {
			for range 3 {
				offset += mib
				r.write(offset, 400*kib, 1)
				r.must(blockdev.Flush(r.cache))
			}
			r.write(0, 4*kib, 1)
		})}, nil
	}
	if _, plan, err := cachedisk.Check(r.volume, config, cachedisk.Serve); err != nil || !plan.Loss.None() {
		t.Errorf("the check gives %+v, %v", plan, err)
	}
}

func TestAStartThatBadSectorsHoldUpShowsItsProgress(t *testing.T) {
	withVirtualRig(t, "with one disk", func(r *virtualRig) {
		r.config.Disks, r.config.Unmirrored = []string{"x"}, true
		r.open().writeSome()
		r.crashVirtually()
		r.ssds["x"].Intercept(func(op *testdisk.Op) {
			if q := op.Request; q.Op == blockdev.OpRead && q.Offset < 5*mib+64*kib && 5*mib < q.Offset+q.Length {
				time.AfterFunc(time.Second, func() { op.Fail(syscall.EIO) })
			} else {
				op.Run()
			}
		})
		var log bytes.Buffer
		r.volume.Logger = slog.New(slog.NewTextHandler(&log, nil))
		r.open().check(0, volumeBytes)
		if r.close(); strings.Count(log.String(), `level=WARN msg="reading the write log" disk=x`) != 3 {
			r.t.Errorf("17 s of failed reads gave:\n%s", &log)
		}
	})
}
