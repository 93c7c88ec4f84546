package cachedisk_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

const (
	kib         = 1 << 10
	mib         = 1 << 20
	volumeBytes = 32 * mib
	logOffset   = mib
)

// rig is an array on files, with test disks for cache disks.
type rig struct {
	t      *testing.T
	volume raid.Config
	config cachedisk.Config
	ssds   map[string]*testdisk.Disk
	cache  *cachedisk.Cache
	events chan raid.Event
	// want is what the volume should hold.
	want []byte
}

func newRig(t *testing.T, mode cachedisk.Mode) *rig {
	r := &rig{t: t, ssds: map[string]*testdisk.Disk{}, events: make(chan raid.Event, 100), want: make([]byte, volumeBytes)}
	folder := t.TempDir()
	r.volume = raid.Config{
		Disks: []string{filepath.Join(folder, "a"), filepath.Join(folder, "b")}, Level: raid.Level10, SizeBytes: volumeBytes,
		OnEvent: func(e raid.Event) { r.events <- e },
	}
	r.config = cachedisk.Config{Disks: []string{"x", "y"}, Mode: mode, OpenDisk: func(name string, _ member.Options) (blockdev.Device, error) {
		if r.ssds[name] == nil {
			return nil, fmt.Errorf("%s is %w", name, member.ErrAbsent)
		}
		return r.ssds[name].Open(), nil
	}}
	for _, name := range r.config.Disks {
		r.ssds[name] = testdisk.New(18*mib, testdisk.Options{Name: name})
	}
	t.Cleanup(func() {
		if r.cache != nil {
			_ = r.cache.Close() // a test that cares has closed it
		}
	})
	return r
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

func (r *rig) tryOpen() (err error) {
	r.cache, err = cachedisk.Open(r.volume, r.config)
	return err
}

func (r *rig) open() *rig {
	r.t.Helper()
	r.must(r.tryOpen())
	return r
}

func (r *rig) close() {
	r.t.Helper()
	r.must(r.cache.Close())
	r.cache = nil
}

func isLogRead(request *blockdev.Request) bool {
	return request.Op == blockdev.OpRead && request.Offset >= logOffset
}

// holdDrain keeps the log from draining, by holding its reads, until release is called.
func (r *rig) holdDrain() (release func()) {
	var mu sync.Mutex
	var held []*testdisk.Op
	released := false
	for _, ssd := range r.ssds {
		ssd.Intercept(func(op *testdisk.Op) {
			mu.Lock()
			hold := !released && isLogRead(&op.Request)
			if hold {
				held = append(held, op)
			}
			mu.Unlock()
			if !hold {
				op.Run()
			}
		})
	}
	return func() {
		mu.Lock()
		released = true
		mu.Unlock()
		for _, op := range held {
			op.Run()
		}
	}
}

// crash runs writes with nothing drained, and leaves all disks as a kill would.
func (r *rig) crash(writes func()) {
	release := r.holdDrain()
	writes()
	ssds, members := map[string]*testdisk.Disk{}, r.readMembers()
	for name, ssd := range r.ssds {
		ssds[name] = ssd.Clone(testdisk.Options{Name: name})
	}
	release()
	r.close()
	r.ssds = ssds
	for i, name := range r.volume.Disks {
		r.must(os.WriteFile(name, members[i], 0o600))
	}
}

func (r *rig) readMembers() (contents [][]byte) {
	for _, name := range r.volume.Disks {
		content, err := os.ReadFile(name)
		r.must(err)
		contents = append(contents, content)
	}
	return contents
}

func (r *rig) write(offset, length int64, fill byte) {
	r.t.Helper()
	p := bytes.Repeat([]byte{fill}, int(length))
	r.must(blockdev.WriteAt(r.cache, p, offset))
	copy(r.want[offset:], p)
}

func (r *rig) check(offset, length int64) {
	r.t.Helper()
	p := make([]byte, length)
	r.must(blockdev.ReadAt(r.cache, p, offset))
	for i, got := range p {
		if want := r.want[offset+int64(i)]; got != want {
			r.t.Fatalf("byte %d is %#x, and should be %#x", offset+int64(i), got, want)
		}
	}
}

// checkMembers requires that the array, opened without cache disks, holds everything.
func (r *rig) checkMembers() {
	r.t.Helper()
	volume, err := raid.Open(r.volume)
	r.must(err)
	got := make([]byte, volumeBytes)
	r.must(blockdev.ReadAt(volume, got, 0))
	r.must(volume.Close())
	if !bytes.Equal(got, r.want) {
		r.t.Fatal("the members do not hold what was written")
	}
}

func (r *rig) awaitEvent(kind raid.EventKind) raid.Event {
	for e := range r.events {
		if e.Kind == kind {
			return e
		}
	}
	panic("events are never closed")
}
