package cachedisk_test

import (
	"bytes"
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

// slowVolume keeps writes back until it is told, and counts flushes.
type slowVolume struct {
	*raid.Volume
	flushes atomic.Int32

	mu      sync.Mutex
	holding bool
	held    []*blockdev.Request
}

func (v *slowVolume) Submit(r *blockdev.Request) {
	v.mu.Lock()
	held := v.holding && r.Op == blockdev.OpWrite
	if held {
		v.held = append(v.held, r)
	}
	v.mu.Unlock()
	if r.Op == blockdev.OpFlush {
		v.flushes.Add(1)
	}
	if !held {
		v.Volume.Submit(r)
	}
}

func (v *slowVolume) hold(holding bool) {
	v.mu.Lock()
	held := v.held
	v.holding, v.held = holding, nil
	v.mu.Unlock()
	for _, r := range held {
		v.Volume.Submit(r)
	}
	v.Kick()
}

// attachBehindAWrite attaches a write log while a write is on its way to the members. It calls meanwhile when
// nothing else can happen.
func attachBehindAWrite(t *testing.T, meanwhile func(s *cachedisk.Switch, changed <-chan error)) (*cachedisk.Switch, *slowVolume) {
	t.Helper()
	disks := map[string]*testdisk.Disk{"a": newSSD("a"), "b": newSSD("b"), "x": newSSD("x"), "y": newSSD("y")}
	open := func(name string, _ member.Options) (blockdev.Device, error) { return disks[name].Open(), nil }
	t.Cleanup(seam.Set(seam.Seams{OpenDisk: open, ListDisks: func() []member.BlockDevice { return nil }}))
	volume := new(slowVolume)
	s, err := cachedisk.OpenSwitch(raid.Config{Disks: []string{"a", "b"}, Level: raid.Level0}, cachedisk.Config{
		OpenDisk: open, Tap: func(v *raid.Volume) cachedisk.VolumeIO { volume.Volume = v; return volume },
	})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = s.Close() })
	volume.hold(true)
	written, changed := make(chan error, 1), make(chan error, 1)
	go func() { written <- blockdev.WriteAt(s, bytes.Repeat([]byte{1}, 4*kib), 0) }()
	synctest.Wait()
	go func() {
		_, err := s.Change(context.Background(), cachedisk.Change{Disks: []string{"x", "y"}, Mode: cachedisk.WriteBack})
		changed <- err
	}()
	synctest.Wait()
	meanwhile(s, changed)
	volume.hold(false)
	for _, result := range []chan error{written, changed} {
		if err := <-result; err != nil {
			t.Fatal(err)
		}
	}
	return s, volume
}

func TestAChangeWaitsForRequestsInFlight(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		attachBehindAWrite(t, func(s *cachedisk.Switch, changed <-chan error) {
			// The read is held too, but not for ever.
			if err := blockdev.ReadAt(s, blockdev.AlignedBuffer(4*kib), mib); err != nil || len(changed) > 0 {
				t.Fatalf("the read gave %v, and %d changes have ended", err, len(changed))
			}
		})
	})
}

func TestAFlushAfterAChangeCoversWritesFromDuringIt(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		s, volume := attachBehindAWrite(t, func(*cachedisk.Switch, <-chan error) {})
		before := volume.flushes.Load()
		if err := blockdev.Flush(s); err != nil || volume.flushes.Load() == before {
			t.Errorf("the flush gave %v, and did not reach the members", err)
		}
	})
}
