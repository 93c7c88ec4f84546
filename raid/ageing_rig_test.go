package raid

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

const (
	block = blockdev.BlockBytes
	// roomyDiskBytes has room for the checksum table after the data, and for a tail.
	roomyDiskBytes = rigDiskBytes + superblock.TablePageBytes + superblock.TailBytes
	// crawlRate makes a rebuild or scrub of a rig's column take 16 s.
	crawlRate = rigColumnBytes / 16
)

// format is a kind of member.
type format string

const (
	withChecksums format = "checksums"
	noChecksums   format = "no checksums"
	formatTwo     format = "format 2"
	formatOne     format = "format 1"
)

var formats = []format{withChecksums, noChecksums, formatTwo, formatOne}

func (f format) hasChecksums() bool { return f == withChecksums || f == formatTwo }

// eachFormat runs a test on a full volume of each format.
func eachFormat(t *testing.T, level Level, count int, test func(r *rig)) {
	t.Helper()
	defer collectRarely()()
	for _, f := range formats {
		t.Run(fmt.Sprintf("%v/%s", level, f), func(t *testing.T) {
			withRig(t, level, count, func(r *rig) {
				r.createAs(f)
				test(r)
			})
		})
	}
}

// collectRarely halves the time of tests with many starts. Each reads a few MiB, which on so
// small a heap would be given back to the system and faulted in again every time.
func collectRarely() (restore func()) {
	before := debug.SetGCPercent(800)
	return func() { debug.SetGCPercent(before) }
}

// createAs leaves an open volume that is full of flushed data.
func (r *rig) createAs(f format) {
	r.Helper()
	if r.config.NoChecksums = !f.hasChecksums(); f == formatTwo {
		r.config.format = 2
	}
	r.open()
	r.fill()
	if f == formatOne {
		r.close()
		for _, name := range r.config.Disks {
			r.makeFormatOne(name)
		}
		r.open()
	}
	if s := r.volume.Status(); (s.Checksums != nil) != f.hasChecksums() || (s.FormatVersion == 1) != (f == formatOne) {
		r.Fatalf("want %s, got %+v", f, s)
	}
}

// makeFormatOne gives a stopped member the superblocks that the first release wrote.
func (r *rig) makeFormatOne(name string) {
	s, encoded := r.superblockOf(name), make([]byte, superblock.Bytes)
	r.disks[name].Poke(encoded, s.BackupOffset)
	s.Format, s.BackupOffset, s.Lineage = 1, 0, superblock.Lineage{}
	s.Encode(encoded)
	r.disks[name].Poke(slices.Concat(encoded, encoded), 0)
}

func (r *rig) superblockOf(name string) *superblock.Superblock {
	r.Helper()
	found, err := superblock.Read(r.disks[name].Clone(testdisk.Options{}).Open())
	r.must(err)
	return found.Superblock
}

// useDisks swaps the rig's blank disks for others, for a volume whose columns have a size.
func (r *rig) useDisks(diskBytes, columnBytes int64, options testdisk.Options) {
	for _, name := range r.config.Disks {
		r.add(name, diskBytes, options)
		options.Seed++
	}
	r.config.SizeBytes = columnBytes * int64(len(r.config.Disks)/r.config.Level.mirrors())
}

func (r *rig) addBlank(name string) *testdisk.Disk {
	return r.add(name, rigDiskBytes, testdisk.Options{})
}

// restartOn stops the volume, if it runs, and starts it from just these disks.
func (r *rig) restartOn(names ...string) {
	r.Helper()
	r.config.Disks = names
	r.openWithout()
}

func (r *rig) restart() {
	r.Helper()
	r.openWithout()
}

func (r *rig) restartSlowly() {
	r.Helper()
	r.config.RebuildBytesPerSecond = crawlRate
	r.restart()
}

func (r *rig) pass(duration time.Duration) {
	time.Sleep(duration)
	synctest.Wait()
}

func (r *rig) member(slot int) MemberStatus { return r.volume.Status().Members[slot] }

func (r *rig) lastTask() Task {
	r.Helper()
	tasks := r.volume.Status().Tasks
	if len(tasks) == 0 {
		r.Fatal("there is no task")
	}
	return tasks[len(tasks)-1]
}

func (r *rig) wantPaths(want ...string) {
	r.Helper()
	var got []string
	for _, m := range r.volume.Status().Members {
		got = append(got, m.Path)
	}
	if !slices.Equal(got, want) {
		r.Fatalf("want the members %q, got %+v", want, r.volume.Status())
	}
}

// untouched returns a check that the disks have not changed since.
func (r *rig) untouched(names ...string) (check func()) {
	synctest.Wait()
	before := map[string]uint64{}
	for _, name := range names {
		before[name] = r.disks[name].Changes()
	}
	return func() {
		r.Helper()
		synctest.Wait()
		for name, changes := range before {
			if r.disks[name].Changes() != changes {
				r.Errorf("%s was written to", name)
			}
		}
	}
}

// readAgainIfLate is read, and also says how often the read was sent.
func (r *rig) readAgainIfLate(offset, length int64) (p []byte, sent int, err error) {
	for abandoned := new(blockdev.AbandonedError); sent == 0 || errors.As(err, &abandoned); sent++ {
		p = make([]byte, length)
		err = blockdev.ReadAt(r.volume, p, offset)
	}
	return p, sent, err
}

// verifyExcept checks that the blocks at these offsets give EIO, and all others their data.
func (r *rig) verifyExcept(offsets ...int64) {
	r.Helper()
	for offset := int64(0); offset < int64(len(r.want)); offset += block {
		got, err := r.read(offset, block)
		if slices.Contains(offsets, offset) {
			if !errors.Is(err, syscall.EIO) {
				r.Fatalf("the block at %d gave %v, want EIO", offset, err)
			}
		} else if err != nil || !bytes.Equal(got, r.want[offset:][:block]) {
			r.Fatalf("the block at %d is wrong: %v", offset, err)
		}
	}
}

func (r *rig) wantLost(want ...Range) {
	r.Helper()
	var total int64
	for _, lost := range want {
		total += lost.Length
	}
	synctest.Wait() // for the table to be read
	if s := r.volume.Status(); !slices.Equal(s.Lost, want) || s.LostBytes != total {
		r.Fatalf("%d bytes are lost in %v, want %v", s.LostBytes, s.Lost, want)
	}
}

// badSectors are blocks of a member that cannot be read until they are written.
type badSectors struct {
	mu      sync.Mutex
	offsets []int64
}

// spoil replaces any Intercept of the disk.
func (r *rig) spoil(name string, columnOffsets ...int64) *badSectors {
	bad := &badSectors{offsets: slices.Clone(columnOffsets)}
	r.disks[name].Intercept(func(op *testdisk.Op) {
		if bad.fails(&op.Request) {
			op.Fail(errInjected)
		} else {
			op.Run()
		}
	})
	return bad
}

func (b *badSectors) fails(q *blockdev.Request) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	start := q.Offset - superblock.DataOffset
	covered := func(offset int64) bool { return start < offset+block && offset < start+q.Length }
	if q.Op == blockdev.OpWrite {
		b.offsets = slices.DeleteFunc(b.offsets, covered)
	}
	return q.Op == blockdev.OpRead && slices.ContainsFunc(b.offsets, covered)
}

func (b *badSectors) left() int {
	b.mu.Lock()
	defer b.mu.Unlock()
	return len(b.offsets)
}

// eventLog keeps the events of the starts after logEvents.
type eventLog struct {
	mu     sync.Mutex
	events []Event
}

func (r *rig) logEvents() *eventLog {
	log := new(eventLog)
	r.config.OnEvent = func(e Event) {
		log.mu.Lock()
		defer log.mu.Unlock()
		log.events = append(log.events, e)
	}
	r.restart()
	return log
}

// wantEvents takes the events so far, each as "kind slot disk".
func (r *rig) wantEvents(log *eventLog, want ...string) {
	r.Helper()
	synctest.Wait()
	log.mu.Lock()
	defer log.mu.Unlock()
	var got []string
	for _, e := range log.events {
		if got = append(got, fmt.Sprintf("%s %d %s", e.Kind, e.Slot, e.Disk)); e.Detail == "" {
			r.Errorf("%+v has no detail", e)
		}
	}
	if log.events = nil; !slices.Equal(got, want) {
		r.Fatalf("got the events %q, want %q", got, want)
	}
}

// plugHost makes the rig's disks that are not absent the host's block devices.
func (r *rig) plugHost() {
	r.config.listDisks = func() (devices []member.BlockDevice) {
		r.mu.Lock()
		defer r.mu.Unlock()
		for _, name := range slices.Sorted(maps.Keys(r.disks)) {
			if !r.absent[name] {
				probe := r.disks[name].Clone(testdisk.Options{}).Open()
				devices = append(devices, member.BlockDevice{Path: name, SizeBytes: probe.Info().SizeBytes})
			}
		}
		return devices
	}
}

// pull takes a disk out of the machine, and returns it.
func (r *rig) pull(name string) *testdisk.Disk {
	synctest.Wait()
	r.mu.Lock()
	disk := r.disks[name]
	delete(r.disks, name)
	r.mu.Unlock()
	disk.Unplug()
	return disk
}

// atEveryCut cuts the power at the first write or flush of an action, then in a new rig at the
// second, and so on until the action ends uncut. check finds the volume stopped.
func atEveryCut(t *testing.T, level Level, count int, prepare func(r *rig), action func(r *rig) error, check func(r *rig)) {
	t.Helper()
	defer collectRarely()()
	stride := int64(1)
	if testing.Short() {
		stride = 5
	}
	for at, cut := int64(1), true; cut && !t.Failed(); at += stride {
		withRig(t, level, count, func(r *rig) {
			defer func() {
				if r.Failed() {
					r.Logf("the cut was at request %d", at)
				}
			}()
			prepare(r)
			if cut = r.cutDuring(at, action); !cut && at == 1 {
				r.Fatal("the action wrote nothing")
			}
			check(r)
		})
	}
}

func (r *rig) cutDuring(at int64, action func(r *rig) error) (cut bool) {
	r.Helper()
	synctest.Wait()
	var seen atomic.Int64
	for _, disk := range r.disks {
		disk.Intercept(func(op *testdisk.Op) {
			if op.Request.Op != blockdev.OpRead && seen.Add(1) == at {
				r.unplug(slices.Collect(maps.Keys(r.disks))...)
				for _, other := range r.disks {
					other.PowerCut()
				}
			}
			op.Run()
		})
	}
	err := action(r)
	synctest.Wait()
	if cut = seen.Load() >= at; !cut {
		r.must(err)
	}
	r.crash()
	r.unplug()
	return cut
}
