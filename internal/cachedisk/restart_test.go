package cachedisk_test

import (
	"bytes"
	"testing"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
)

func TestAMemberRestartsUnderTheDrain(t *testing.T) {
	const chunkBytes = 512 * kib
	for _, c := range []struct {
		name string
		// A write that is not aligned to sectors goes past the log.
		bypassOffset int64
		wantLoss     bool
	}{
		{name: "with nothing else unflushed"},
		{name: "with a write past the log on the other member", bypassOffset: chunkBytes + 1},
		{name: "with a write past the log on that member", bypassOffset: 64*kib + 1, wantLoss: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			bubble.Test(t, func(t *testing.T) {
				r, members := newRig(t, cachedisk.WriteBack), map[string]*testdisk.Disk{}
				r.volume.Disks, r.volume.ChunkBytes = []string{"a", "b"}, chunkBytes
				for _, name := range r.volume.Disks {
					members[name] = testdisk.New(volumeBytes, testdisk.Options{Name: name})
				}
				defer seam.Set(seam.Seams{
					ListDisks: func() []member.BlockDevice { return nil },
					OpenDisk:  func(name string, _ member.Options) (blockdev.Device, error) { return members[name].Open(), nil },
				})()
				a := members["a"]
				r.open().write(0, 4*kib, 1)
				r.must(blockdev.Flush(r.cache))
				flushes := a.Hold(func(request *blockdev.Request) bool { return request.Op == blockdev.OpFlush })
				flush := <-flushes
				if c.bypassOffset != 0 {
					r.write(c.bypassOffset, 100, 2)
				}
				a.Intercept(nil)
				a.Unplug()
				a.PowerCutLosingAll()
				flush.Run()
				time.Sleep(time.Minute)

				if first, second := blockdev.Flush(r.cache), blockdev.Flush(r.cache); (first != nil) != c.wantLoss || (second != nil) != c.wantLoss {
					t.Fatalf("flushes end with %v and %v", first, second)
				}
				r.check(0, 4*kib)
				if c.wantLoss {
					r.wantState(cachedisk.StateStuck)
					return
				}
				r.wantDrainedQuietly()
				r.close()
			})
		})
	}
}

func (r *rig) wantDrainedQuietly() {
	r.t.Helper()
	r.wantState(cachedisk.StateWriteBack)
	onMembers := make([]byte, mib)
	r.must(blockdev.ReadAt(r.cache.Volume(), onMembers, 0))
	if log := r.cache.Status().Log; log.UsedBytes != 0 || !bytes.Equal(onMembers, r.want[:len(onMembers)]) {
		r.t.Errorf("the members lack a write, or the log is not empty: %+v", log)
	}
	for len(r.events) > 0 {
		if e := <-r.events; e.Kind == cachedisk.EventLogStuck {
			r.t.Errorf("an alarm was raised: %+v", e)
		}
	}
}
