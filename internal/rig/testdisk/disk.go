package testdisk

import (
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"ssrd/internal/disk/blockdev"
)

// Options describe a disk. The zero value is a sparse disk with 512-byte sectors.
type Options struct {
	Name        string
	SectorBytes int
	// Seed decides what is lost and torn.
	Seed uint64
	// Plain makes a disk like a hard disk: it cannot tell holes or zero quickly.
	Plain bool
	// Remote makes its devices blockdev.Aborters.
	Remote bool
	// Manual leaves kicked requests in Pending, for the test to run.
	Manual bool
}

// Counters are totals of the requests that succeeded.
type Counters struct {
	Reads, Writes, Flushes, Zeros, Trims int
	ReadBytes, WrittenBytes              int64
}

// Disk is safe for concurrent use.
type Disk struct {
	options   Options
	sizeBytes int64

	mu        sync.Mutex
	medium    medium
	random    *rand.Rand
	inFlight  []*Op
	intercept func(*Op)
	counters  Counters
	open      []*device
	linkState blockdev.LinkState
}

// New returns a blank disk.
func New(sizeBytes int64, options Options) *Disk {
	if options.SectorBytes == 0 {
		options.SectorBytes = 512
	}
	if options.Name == "" {
		options.Name = "testdisk"
	}
	return &Disk{
		options: options, sizeBytes: sizeBytes,
		random: rand.New(rand.NewPCG(options.Seed, 0)),
		medium: medium{sectorBytes: options.SectorBytes, pages: map[int64]page{}, older: map[int64][]version{}},
	}
}

// NewSet returns count blank disks, and a device on each.
func NewSet(count int, sizeBytes int64) (disks []*Disk, devices []blockdev.Device) {
	for range count {
		disk := New(sizeBytes, Options{})
		disks, devices = append(disks, disk), append(devices, disk.Open())
	}
	return disks, devices
}

// Clone returns another disk with the same content, all of it durable.
func (d *Disk) Clone(options Options) *Disk {
	clone := New(d.sizeBytes, options)
	d.mu.Lock()
	defer d.mu.Unlock()
	clone.medium.pages = maps.Clone(d.medium.pages)
	return clone
}

// Restore durably gives the disk the content of a clone.
func (d *Disk) Restore(clone *Disk) {
	pages := clone.Clone(Options{}).medium.pages
	d.mu.Lock()
	defer d.mu.Unlock()
	d.medium.pages = pages
	clear(d.medium.older)
}

// Intercept gives each later request to decide, which must see to it that the Op is
// run or failed, at once or later. nil restores normal service.
func (d *Disk) Intercept(decide func(*Op)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.intercept = decide
}

// Hold stops the requests that match and sends them to the channel, which has room
// for 4,096. It replaces any Intercept.
func (d *Disk) Hold(match func(*blockdev.Request) bool) <-chan *Op {
	held := make(chan *Op, 4096)
	d.Intercept(func(op *Op) {
		if match(&op.Request) {
			held <- op
		} else {
			op.Run()
		}
	})
	return held
}

// FailIf fails the requests that match with err. It replaces any Intercept.
func (d *Disk) FailIf(err error, match func(*blockdev.Request) bool) {
	d.Intercept(func(op *Op) {
		if match(&op.Request) {
			op.Fail(err)
		} else {
			op.Run()
		}
	})
}

// Pending lists the requests that were kicked and have not completed, oldest first.
func (d *Disk) Pending() []*Op {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(d.inFlight), func(op *Op) bool { return !op.kicked })
}

// Sever is the death of the process that has the disk open. Requests in flight land
// in part. They fail when they are completed, as does all else on the open devices.
func (d *Disk) Sever() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, op := range d.inFlight {
		op.tear()
		op.applied, op.err = true, ErrGone
	}
	for _, device := range d.open {
		device.closed = true
	}
	d.open = nil
}

// Unplug severs the disk, and its open devices report that it was removed.
func (d *Disk) Unplug() {
	d.mu.Lock()
	for _, device := range d.open {
		device.unplugged = true
	}
	d.mu.Unlock()
	d.Sever()
}

// PowerCut severs the disk, and loses a random part of what is not durable.
func (d *Disk) PowerCut() {
	d.Sever()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.medium.lose(d.random)
}

// PowerCutLosingAll severs the disk, and loses all that is not durable.
func (d *Disk) PowerCutLosingAll() {
	d.Sever()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.medium.loseAll()
}

// Peek returns the current content of a range.
func (d *Disk) Peek(offset, length int64) []byte {
	p := make([]byte, length)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.medium.read(p, offset)
	return p
}

// Volatile reports whether a power cut could change the 4 KiB block at offset.
func (d *Disk) Volatile(offset int64) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.medium.older[offset/pageBytes]) > 0
}

// Poke durably changes the content behind the back of any device.
func (d *Disk) Poke(p []byte, offset int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if len(p) > 0 {
		d.medium.change(slices.Clone(p), offset, int64(len(p)), true)
	}
}

// Counters returns the totals so far.
func (d *Disk) Counters() Counters {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.counters
}

// Changes counts everything that has touched the content, failed writes included.
func (d *Disk) Changes() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.medium.changes
}

// AllocatedBytes is the size less the holes.
func (d *Disk) AllocatedBytes() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return int64(len(d.medium.pages)) * pageBytes
}

// InUse reports whether a device on the disk is open.
func (d *Disk) InUse() bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return len(d.open) > 0
}
