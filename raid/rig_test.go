package raid

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

const (
	kib = 1 << 10
	mib = 1 << 20

	repairLimit = 20

	rigColumnBytes = 256 * kib
	rigChunkBytes  = 16 * kib
	rigRegionBytes = 32 * kib
	// A rig's members have no tail, and hold a label, two superblocks and three bitmaps.
	rigBackupOffset  = 20 * kib
	rigMetadataBytes = 24 * kib
	// rigChecksumBytes are a page of the table, the anchor of its log, and a few pages of that.
	rigChecksumBytes = 20 * kib
	rigDiskBytes     = superblock.DataOffset + rigColumnBytes
)

var errInjected = fmt.Errorf("injected: %w", syscall.EIO)

// rig is a set of test disks, named a, b, c..., and the volume on them. It keeps what
// the volume should hold, and runs in virtual time.
type rig struct {
	*testing.T
	config Config
	volume *Volume
	want   []byte
	random *rand.ChaCha8

	mu     sync.Mutex
	disks  map[string]*testdisk.Disk
	absent map[string]bool
}

// withRig runs a test with blank disks.
func withRig(t *testing.T, level Level, count int, test func(r *rig)) {
	t.Helper()
	bubble.Test(t, func(t *testing.T) {
		r := &rig{T: t, disks: map[string]*testdisk.Disk{}, absent: map[string]bool{}, random: rand.NewChaCha8([32]byte{})}
		r.config = Config{Level: level, ChunkBytes: rigChunkBytes, openDisk: r.openDisk, regionBytes: rigRegionBytes, windowBytes: 16 * kib}
		for i := range count {
			name := string(rune('a' + i))
			r.add(name, rigDiskBytes, testdisk.Options{})
			r.config.Disks = append(r.config.Disks, name)
		}
		defer r.abandon()
		test(r)
	})
}

// withVolume runs a test with an open volume that is full of flushed data.
func withVolume(t *testing.T, level Level, count int, test func(r *rig)) {
	t.Helper()
	withRig(t, level, count, func(r *rig) {
		r.open()
		r.fill()
		test(r)
	})
}

func (r *rig) add(name string, sizeBytes int64, options testdisk.Options) *testdisk.Disk {
	options.Name = name
	return r.put(name, testdisk.New(sizeBytes, options))
}

func (r *rig) put(name string, disk *testdisk.Disk) *testdisk.Disk {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.disks[name] = disk
	return disk
}

func (r *rig) clone(from, to string) { r.put(to, r.disks[from].Clone(testdisk.Options{Name: to})) }

func (r *rig) openDisk(name string, o member.Options) (blockdev.Device, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	switch disk := r.disks[name]; {
	case disk == nil || r.absent[name]:
		return nil, fmt.Errorf("%s is %w", name, member.ErrAbsent)
	case disk.InUse() && !o.Shared:
		return nil, fmt.Errorf("%s is %w", name, member.ErrBusy)
	default:
		return disk.Open(), nil
	}
}

// unplug makes just these disks absent.
func (r *rig) unplug(names ...string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	clear(r.absent)
	for _, name := range names {
		r.absent[name] = true
	}
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) open() {
	r.Helper()
	v, err := Open(r.config)
	r.must(err)
	if r.volume = v; r.want == nil && v.Geometry().SizeBytes <= 64*mib {
		r.want = make([]byte, v.Geometry().SizeBytes)
	}
}

func (r *rig) close() {
	r.Helper()
	r.must(r.volume.Close())
	r.volume = nil
	synctest.Wait() // Close does not wait for a disk that it was only looking at
}

// openWithout restarts the volume with just these disks absent.
func (r *rig) openWithout(names ...string) {
	r.Helper()
	if r.volume != nil {
		r.close()
	}
	r.unplug(names...)
	r.open()
}

// crash cuts the power, and brings the disks back healthy.
func (r *rig) crash() {
	synctest.Wait()
	for _, disk := range r.disks {
		disk.PowerCut()
	}
	r.abandon()
}

func (r *rig) abandon() {
	for _, disk := range r.disks {
		disk.Sever()
		disk.Intercept(nil)
		for _, op := range disk.Pending() {
			op.Run()
		}
	}
	if r.volume != nil {
		_ = r.volume.Close()
		r.volume = nil
	}
	synctest.Wait()
}

// refused checks that an action fails with all the words, changes no disk, and leaves
// none open that was not.
func (r *rig) refused(action func() error, words ...string) {
	r.Helper()
	type condition struct {
		changes uint64
		inUse   bool
	}
	synctest.Wait()
	before := map[string]condition{}
	for name, disk := range r.disks {
		before[name] = condition{disk.Changes(), disk.InUse()}
	}
	wantError(r.T, action(), words...)
	synctest.Wait()
	for name, disk := range r.disks {
		if after := (condition{disk.Changes(), disk.InUse()}); after != before[name] {
			r.Errorf("the refusal took %s from %+v to %+v", name, before[name], after)
		}
	}
}

func (r *rig) refusesToOpen(words ...string) {
	r.Helper()
	r.refused(func() (err error) {
		r.volume, err = Open(r.config)
		return err
	}, words...)
}

func wantError(t *testing.T, err error, words ...string) {
	t.Helper()
	if err == nil {
		t.Fatalf("no error; want one with %q", words)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			t.Errorf("the error lacks %q: %v", word, err)
		}
	}
}

func (r *rig) wantErrno(err error, errno syscall.Errno) {
	r.Helper()
	if !errors.Is(err, errno) {
		r.Fatalf("got %v, want %v", err, errno)
	}
}

func (r *rig) noise(length int64) []byte {
	p := make([]byte, length)
	_, _ = r.random.Read(p)
	return p
}

func (r *rig) tryWrite(offset, length int64) error {
	p := r.noise(length)
	err := blockdev.WriteAt(r.volume, p, offset)
	if err == nil {
		copy(r.want[offset:], p)
	}
	return err
}

// write writes new bytes and flushes them.
func (r *rig) write(offset, length int64) {
	r.Helper()
	r.must(r.tryWrite(offset, length))
	r.must(blockdev.Flush(r.volume))
}

// fill writes the whole volume, and waits until the bitmap is clean.
func (r *rig) fill() {
	r.Helper()
	r.write(0, int64(len(r.want)))
	r.idle()
}

func (r *rig) idle() {
	time.Sleep(3 * sweepPeriod)
	synctest.Wait()
}

func (r *rig) read(offset, length int64) ([]byte, error) {
	p := make([]byte, length)
	return p, readThrough(r.volume, p, offset)
}

// start submits a request, and returns once everything has come to rest.
func (r *rig) start(request blockdev.Request) blockdev.Waiter {
	waiter := blockdev.NewWaiter()
	request.Completion = waiter
	r.volume.Submit(&request)
	r.volume.Kick()
	synctest.Wait()
	return waiter
}

func transferOf(op blockdev.Op, p []byte, offset int64) blockdev.Request {
	return blockdev.Request{Op: op, Offset: offset, Length: int64(len(p)), Buffers: [][]byte{p}}
}

func (r *rig) verify() {
	r.Helper()
	got, err := r.read(0, int64(len(r.want)))
	r.must(err)
	if !bytes.Equal(got, r.want) {
		r.Fatalf("the volume is wrong from byte %d", firstDifference(got, r.want))
	}
}

func firstDifference(x, y []byte) (index int) {
	for x[index] == y[index] {
		index++
	}
	return index
}

// verifyMembers checks the data on each member by a formula of its own.
func (r *rig) verifyMembers() {
	r.Helper()
	g := r.volume.Geometry()
	for _, m := range r.volume.Status().Members {
		column := int64(m.Slot / (g.Members / g.Columns))
		for row := int64(0); (row*int64(g.Columns)+column)*g.ChunkBytes < g.SizeBytes; row++ {
			start := (row*int64(g.Columns) + column) * g.ChunkBytes
			want := r.want[start:min(start+g.ChunkBytes, g.SizeBytes)]
			if !bytes.Equal(r.disks[m.Path].Peek(superblock.DataOffset+row*g.ChunkBytes, int64(len(want))), want) {
				r.Fatalf("%s is wrong in row %d", m.Path, row)
			}
		}
	}
}

// converge waits for background work, and checks that it left all as it should be.
func (r *rig) converge() {
	r.Helper()
	r.idle()
	r.wantState(StateClean)
	r.verify()
	r.verifyMembers()
}

func (r *rig) wantState(state State, members ...MemberState) {
	r.Helper()
	status := r.volume.Status()
	var got []MemberState
	for _, m := range status.Members[:len(members)] {
		got = append(got, m.State)
	}
	if status.State != state || !slices.Equal(got, members) {
		r.Fatalf("want %s %v, got %+v", state, members, status)
	}
}

func (r *rig) task(id int) Task {
	r.Helper()
	tasks := r.volume.Status().Tasks
	index := slices.IndexFunc(tasks, func(t Task) bool { return t.ID == id })
	if index < 0 {
		r.Fatalf("no task %d in %+v", id, tasks)
	}
	return tasks[index]
}

func (r *rig) replace(slot int, name string) (taskID int) {
	r.Helper()
	taskID, err := r.volume.Replace(slot, name, false)
	r.must(err)
	return taskID
}

func (r *rig) scrub(repair bool) Task {
	r.Helper()
	id, err := r.volume.Scrub(repair)
	r.must(err)
	r.idle()
	return r.task(id)
}

func (r *rig) metadata(name string) Metadata {
	r.Helper()
	d := &inspect.Disk{Name: name, Device: r.disks[name].Clone(testdisk.Options{}).Open()}
	d.Inspect(time.Second)
	r.must(errors.Join(d.CheckOurs(), d.Refusal))
	return metadataOf(d)
}

func anything(*blockdev.Request) bool { return true }

// data matches one kind of request, unless it is for metadata.
func data(op blockdev.Op) func(*blockdev.Request) bool {
	return func(r *blockdev.Request) bool {
		return r.Op == op && (op == blockdev.OpFlush || r.Offset >= superblock.DataOffset)
	}
}

// once matches only the first request that match does.
func once(match func(*blockdev.Request) bool) func(*blockdev.Request) bool {
	var first sync.Once
	return func(r *blockdev.Request) (matched bool) {
		if match(r) {
			first.Do(func() { matched = true })
		}
		return matched
	}
}

// badBlock makes a block of a member's data unreadable until it is written.
func (r *rig) badBlock(name string, columnOffset int64) {
	disk, at := r.disks[name], superblock.DataOffset+columnOffset
	disk.Intercept(func(op *testdisk.Op) {
		switch q := op.Request; {
		case at < q.Offset || at >= q.Offset+q.Length:
		case q.Op == blockdev.OpRead:
			op.Fail(errInjected)
			return
		case q.Op == blockdev.OpWrite:
			disk.Intercept(nil)
		}
		op.Run()
	})
}

func isSuperblockWrite(r *blockdev.Request) bool {
	return r.Op == blockdev.OpWrite && bytes.HasPrefix(r.Buffers[0], []byte("ssrdRAID"))
}

func isBitmapWrite(r *blockdev.Request) bool {
	return r.Op == blockdev.OpWrite && r.Offset >= superblock.BitmapOffset && r.Offset < superblock.BitmapOffset+superblock.BitmapCount*superblock.Bytes
}

// withPlainVolume is withVolume with no checksums, so that the disks see only data and bitmaps.
func withPlainVolume(t *testing.T, level Level, count int, test func(r *rig)) {
	t.Helper()
	withRig(t, level, count, func(r *rig) {
		r.config.NoChecksums = true
		r.open()
		r.fill()
		test(r)
	})
}

// readThrough sends a read again whenever it is given up on a late disk, as package array does.
func readThrough(v *Volume, p []byte, offset int64) error {
	for {
		fresh := make([]byte, len(p))
		if err := blockdev.ReadAt(v, fresh, offset); drive.Abandonment(err) == nil {
			copy(p, fresh)
			return err
		}
	}
}
