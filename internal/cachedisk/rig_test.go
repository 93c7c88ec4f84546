package cachedisk_test

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

const (
	kib          = 1 << 10
	mib          = 1 << 20
	volumeBytes  = 32 * mib
	ssdBytes     = 18 * mib
	headerOffset = 4 * kib
	logOffset    = mib
	lineBytes    = 64 * kib
)

// rig is an array on files, with test disks for cache disks. It is a RAID 0, which never
// abandons a slow read.
type rig struct {
	t      *testing.T
	volume raid.Config
	config cachedisk.Config
	ssds   map[string]*testdisk.Disk
	// protected disks cannot be opened for writing.
	protected []string
	cache     *cachedisk.Cache
	events    chan raid.Event
	// want is what the volume should hold.
	want []byte
}

func newRig(t *testing.T, mode cachedisk.Mode) *rig {
	r := &rig{t: t, ssds: map[string]*testdisk.Disk{}, events: make(chan raid.Event, 100), want: make([]byte, volumeBytes)}
	folder := t.TempDir()
	r.volume = raid.Config{
		Disks: []string{filepath.Join(folder, "a"), filepath.Join(folder, "b")}, Level: raid.Level0, SizeBytes: volumeBytes,
		OnEvent: func(e raid.Event) { r.events <- e },
	}
	r.config = cachedisk.Config{Disks: []string{"x", "y"}, Mode: mode, OpenDisk: func(name string, o member.Options) (blockdev.Device, error) {
		if r.ssds[name] == nil {
			return nil, fmt.Errorf("%s is %w", name, member.ErrAbsent)
		}
		if slices.Contains(r.protected, name) && (o.Rehearsal || !o.ReadOnly && !o.Shared) {
			return nil, syscall.EROFS
		}
		return r.ssds[name].Open(), nil
	}}
	for _, name := range r.config.Disks {
		r.ssds[name] = newSSD(name)
	}
	t.Cleanup(func() {
		if r.cache != nil {
			_ = r.cache.Close() // a test that cares has closed it
		}
	})
	return r
}

func newSSD(name string) *testdisk.Disk { return testdisk.New(ssdBytes, testdisk.Options{Name: name}) }

func (r *rig) beside(name string) string { return filepath.Join(filepath.Dir(r.volume.Disks[0]), name) }

func (r *rig) newSSDFile(name string) string {
	r.must(os.WriteFile(r.beside(name), make([]byte, cachedisk.MinDiskBytes), 0o600))
	return r.beside(name)
}

func (r *rig) linkTo(name string) string {
	r.must(os.Symlink(name, r.beside("link")))
	return r.beside("link")
}

func (r *rig) createMembers() {
	volume, err := raid.Open(r.volume)
	r.must(err)
	r.must(volume.Close())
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
func (r *rig) holdDrain() (release func()) { return r.holdDrainFrom(true) }

// holdDrainFrom may wait for the first write to a cache disk, which follows a start's own reading of the log.
func (r *rig) holdDrainFrom(now bool) (release func()) {
	var mu sync.Mutex
	var held []*testdisk.Op
	released := false
	for _, ssd := range r.ssds {
		ssd.Intercept(func(op *testdisk.Op) {
			mu.Lock()
			now = now || op.Request.Op == blockdev.OpWrite
			hold := now && !released && isLogRead(&op.Request)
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
	r.kill(release)
}

// crashAfterStart drains nothing either. The members' files cannot be copied in one instant while they are written.
func (r *rig) crashAfterStart() {
	release := r.holdDrainFrom(false)
	r.open().kill(release)
}

func (r *rig) kill(release func()) {
	ssds, members := r.cloneSSDs(), r.readMembers()
	release()
	r.close()
	r.ssds = ssds
	r.writeMembers(members)
}

func (r *rig) cloneSSDs() map[string]*testdisk.Disk {
	clones := map[string]*testdisk.Disk{}
	for name, ssd := range r.ssds {
		clones[name] = ssd.Clone(testdisk.Options{Name: name})
	}
	return clones
}

func (r *rig) writeMembers(contents [][]byte) {
	for i, name := range r.volume.Disks {
		r.must(os.WriteFile(name, contents[i], 0o600))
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

func (r *rig) zero(offset, length int64) {
	r.t.Helper()
	r.must(blockdev.Do(r.cache, blockdev.Request{Op: blockdev.OpZero, Offset: offset, Length: length}))
	clear(r.want[offset : offset+length])
}
