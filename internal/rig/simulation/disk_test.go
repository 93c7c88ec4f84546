package simulation

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/rig/testdisk"
)

var (
	badSectors = situation("bad sectors")
	pulls      = situation("disks pulled")
)

// disk is a test disk, its faults, and what the volume has made of it.
type disk struct {
	*testdisk.Disk
	name    string
	options testdisk.Options
	remote  bool
	links   links
	// lock is guarded by world.mu. A disk that is pulled gets a new one.
	lock *atomic.Bool

	cache *cacheDisk // nil unless it is one

	absentAtUpgrade              bool
	absent, dead, hung, flapping bool
	// A disk may also fail all but reads, only flushes, or one write.
	wornOut, failsFlushes, failsNextWrite bool
	dropped                               extent        // where it answers changes, and does not make them
	delay                                 time.Duration // of each request, if the disk is slow
	waitingFrom                           map[*testdisk.Op]time.Time
	// troubledAt is the last moment at which the disk did not work, or failed a change.
	troubledAt  moment
	spots       []spot // for each block of its data
	table       spot   // the sector of checksums for them
	tableOffset int64  // 0 without checksums
	sumLog      sumLog
	watermarks  [2]storedWatermark
	// miswroteSumsAt is when it last happened to drop a write of either.
	miswroteSumsAt moment
	run

	column, slot int // -1 until it has been a member
	role         role
	// roleFrom is when the disk became active, or else when it ceased to be or first came.
	roleFrom moment
	served   bool // it has been active
	// displaced is set once another disk has had its slot, and offRecord once a third may have.
	displaced, offRecord bool
	// unconfirmed is set if the superblocks may not have it as active, though status did.
	unconfirmed bool
	// mayBeRefused is set if it has gone so far back in time that the volume need not use it.
	mayBeRefused bool
	// forgotten is set once the volume may have overwritten a former member on purpose.
	forgotten bool
	// forced is set while the operator's command to overwrite it runs.
	forced bool
	// currentFrom says since when the bitmaps have shown each region to be current here.
	// It is for disks that are not active.
	currentFrom []moment
	foreign     bool // it belongs to a clone
}

// run is what has befallen a disk since the last cut.
type run struct {
	erred, erredInMetadata bool // it has failed a request; a read of its metadata
	faulted                bool // it has given the volume a reason to drop it
	caughtLying            bool // that reason may be a change which it has not kept
	inDoubt, lostWrites    bool // as for a column
	// flushesOwed must end before the volume knows its changes to be durable. One that was sent before a change
	// ended does not show that. cutOffUnflushed is set if the disk was pulled before then.
	flushesOwed       int
	cutOffUnflushed   bool
	severed, reopened bool // it was pulled, and the volume has not gone on with it; but is about to
	draining          bool // it still holds requests from before it was dropped
	trackedInMemory   bool // it is a former member whose bitmap may have gone to another
	lapsed            bool // it is a cache disk that has been out of reach, and is not yet in use again
	losesAll          bool // the power cut leaves nothing that it has not flushed
	weight            int  // how likely its requests are to go first
}

// spot is the condition of one block of a disk.
type spot struct {
	bad uint8 // a bit for each sector that is unreadable until it is written
	// damaged means that the disk has silently changed it. wasDamaged stays set until the
	// repair is known to be durable.
	damaged, wasDamaged bool
	droppedCopy         bool   // it has dropped what a rebuild or a swap wrote here
	awaitsRead          bool   // it has not been read since it was written
	flawedAt            moment // when it was last bad or damaged, or failed a read
	doubtedAt           moment // when the volume may have marked it as lost
}

func (s *spot) flawedSince(since moment) bool { return s.bad != 0 || s.damaged || s.flawedAt >= since }

func (d *disk) isActive() bool { return d.role == active }

func (d *disk) isFlawed() bool {
	return d.isActive() && slices.ContainsFunc(d.spots, func(s spot) bool { return s.bad != 0 || s.damaged })
}

// works reports whether the volume could use the disk now.
func (d *disk) works() bool {
	d.draining = d.draining && len(d.Pending()) > 0
	connected := !d.severed && (!d.remote || slices.ContainsFunc(d.links.all(), (*link).isUp))
	return !d.absent && !d.dead && !d.mayBeRefused && !d.hung && !d.draining && (connected || d.role == out)
}

func (d *disk) forgetRegions() {
	for region := range d.currentFrom {
		d.currentFrom[region] = never
	}
}

// bitmap returns the bits of the first 64 regions. An unreadable bitmap counts as all set.
func (d *disk) bitmap(offset int64) uint64 {
	if d.erredInMetadata {
		return 1<<64 - 1
	}
	return binary.LittleEndian.Uint64(d.Peek(offset, 8))
}

// longestWait is the age of the oldest request, counted from the first call that saw it.
func (d *disk) longestWait() (longest time.Duration) {
	for _, op := range d.Pending() {
		if _, seen := d.waitingFrom[op]; !seen {
			d.waitingFrom[op] = time.Now()
		}
		longest = max(longest, time.Since(d.waitingFrom[op]))
	}
	return longest
}

// newDisk makes a disk with the same size and content as another.
func (w *world) newDisk(kind string, original *testdisk.Disk, remote bool) *disk {
	d := &disk{
		name: fmt.Sprint(kind, len(w.allDisks)), remote: remote, column: -1, slot: -1,
		waitingFrom: map[*testdisk.Op]time.Time{}, lock: new(atomic.Bool),
	}
	if d.remote {
		d.name = "nbd://" + d.name + ".invalid"
	}
	d.options = testdisk.Options{Name: d.name, Seed: w.random.Uint64(), Manual: true, SectorBytes: sectorBytes << (3 * w.random.IntN(2)), Plain: w.oneIn(3)}
	d.Disk = original.Clone(d.options)
	w.mu.Lock()
	defer w.mu.Unlock()
	w.allDisks = append(w.allDisks, d)
	return d
}

// addDisk adds one that is or may become a member.
func (w *world) addDisk(original *testdisk.Disk) *disk {
	d := w.newDisk("disk", original, w.remotes && w.oneIn(2))
	d.role, d.spots, d.currentFrom = out, make([]spot, w.places()), make([]moment, w.regionOf(w.places()-1)+1)
	d.forgetRegions()
	d.noteSuperblock(d.Peek(blockBytes, blockBytes))
	w.disks = append(w.disks, d)
	return d
}

// addClaimedDisk returns a disk that counts as blank, and has garbage for data.
func (w *world) addClaimedDisk() *disk {
	// An upgrade may have given the array a table, if all its members had room for one.
	needsRoom := slices.ContainsFunc(w.disks, func(d *disk) bool { return d.tableOffset >= w.diskBytes(false) })
	d := w.addDisk(newClaimedDisk(w.diskBytes(w.roomy || w.oneIn(3) || needsRoom)))
	d.Poke([]byte("garbage"), offsetOf(w.random.IntN(int(w.columnBytes/blockBytes))))
	d.roleFrom = never
	return d
}

func (w *world) anyDisk() *disk { return w.disks[w.random.IntN(len(w.disks))] }

// anyMember returns a disk that is or was a member.
func (w *world) anyMember() *disk {
	for {
		if d := w.anyDisk(); d.column >= 0 {
			return d
		}
	}
}

// openDisk locks a disk as package member does, unless the opening is shared.
func (w *world) openDisk(name string, options member.Options) (blockdev.Device, error) {
	w.mu.Lock()
	d := w.allDisks[slices.IndexFunc(w.allDisks, func(d *disk) bool { return d.name == name })]
	absent, lock := d.absent, d.lock
	w.mu.Unlock()
	if options.Shared {
		lock = new(atomic.Bool)
	}
	switch {
	case absent:
		return nil, member.ErrAbsent
	case d.cache != nil && d.cache.writeProtected && !options.ReadOnly && !options.Shared:
		return nil, fmt.Errorf("open %s: %w", name, syscall.EROFS)
	case !options.Shared && slices.ContainsFunc(d.Pending(), isLiveChange) || lock.Swap(true):
		return nil, fmt.Errorf("%s is %w", name, member.ErrBusy)
	case d.remote:
		device, err := w.openRemote(d, options)
		if err != nil {
			lock.Store(false)
			return nil, err
		}
		return lockedRemote{device.(remoteDevice), unlocker(device, lock)}, nil
	case !options.Shared:
		w.report(func() { d.reopened = true })
	}
	device := d.Open()
	return lockedLocal{device.(localDevice), unlocker(device, lock)}, nil
}

func isLiveChange(op *testdisk.Op) bool { return op.Request.Op != blockdev.OpRead && !op.Doomed() }

func unlocker(device blockdev.Device, lock *atomic.Bool) func() error {
	return sync.OnceValue(func() error {
		defer lock.Store(false)
		return device.Close()
	})
}

type localDevice interface {
	blockdev.Device
	blockdev.Mapper
	blockdev.Removable
}

type lockedLocal struct {
	localDevice
	close func() error
}

func (d lockedLocal) Close() error { return d.close() }

type remoteDevice interface {
	blockdev.Device
	blockdev.Aborter
	blockdev.Reconnecting
}

type lockedRemote struct {
	remoteDevice
	close func() error
}

func (d lockedRemote) Close() error { return d.close() }

func (w *world) setAbsent(d *disk, absent bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	d.absent = absent
}

func (w *world) noteFault(d *disk) {
	d.troubledAt, d.faulted, d.erred = w.now, true, true
	w.failedAfterWriting = w.failedAfterWriting || w.wrote && d.cache == nil
}

func (w *world) breakDisk(d *disk) {
	switch w.random.IntN(8) {
	case 0:
		w.logf("%s is dead", d.name)
		d.dead, d.hung = true, false
		w.noteFault(d)
	case 1:
		w.hang(d)
	case 2, 3:
		d.delay = 50 * time.Millisecond << w.random.IntN(5)
		w.logf("%s takes %v for each request", d.name, d.delay)
	case 4:
		w.logf("%s fails all but reads", d.name)
		d.wornOut = true
	case 5:
		w.logf("%s fails its flushes", d.name)
		d.failsFlushes = true
	case 6:
		d.flapping = true
		fallthrough
	default:
		w.flap(d)
	}
}

func (w *world) hang(d *disk) {
	w.logf("%s hangs", d.name)
	d.dead, d.hung = false, true
	w.noteFault(d)
}

// noteHang follows a request that the scheduler has kept waiting.
func (w *world) noteHang(d *disk) {
	w.noteFault(d)
	d.lapsed = d.cache != nil
}

// flap pulls a disk or its cable, or puts it back.
func (w *world) flap(d *disk) {
	if !d.absent {
		w.pull(d, w.oneIn(2))
		return
	}
	w.logf("%s is back", d.name)
	w.setAbsent(d, false)
}

func (w *world) pull(d *disk, power bool) {
	w.setAbsent(d, true)
	w.logf("%s is pulled; its power too: %v", d.name, power)
	w.tally[pulls]++
	w.noteFault(d)
	w.disconnect(d, power)
}

func (w *world) disconnect(d *disk, power bool) {
	if !d.remote || w.killed {
		w.mu.Lock()
		d.severed, d.reopened, d.lock = true, false, new(atomic.Bool)
		w.mu.Unlock()
	}
	w.cutLinks(d)
	d.cutOffUnflushed = d.cutOffUnflushed || !w.killed && d.flushesOwed > 0
	if d.Unplug(); power {
		w.prepareLoss(d)
		d.losePower()
	}
}

// losePower may bring back bits that only a failed write of the bitmap had cleared. The volume
// must believe those, so the disk is then not known to be current there.
func (d *disk) losePower() {
	before := binary.LittleEndian.Uint64(d.Peek(mirrorBitmapOffset, 8))
	if d.losesAll {
		d.PowerCutLosingAll()
	} else {
		d.PowerCut()
	}
	revived := binary.LittleEndian.Uint64(d.Peek(mirrorBitmapOffset, 8)) &^ before
	for region := range d.currentFrom {
		if revived&(1<<region) != 0 {
			d.currentFrom[region] = never
		}
	}
}

// prepareLoss precedes the loss of what a disk has not flushed, which may undo repairs.
func (w *world) prepareLoss(d *disk) {
	if d.cache != nil {
		w.prepareLogLoss(d)
	}
	for place := range d.spots {
		spot, volatile := &d.spots[place], d.Volatile(offsetOf(place))
		if volatile {
			d.inDoubt, d.lostWrites = true, true
			w.noteLostWrites()
		}
		if spot.wasDamaged = spot.damaged || spot.wasDamaged && volatile; spot.wasDamaged && d.column >= 0 {
			w.damage(d, place)
		}
	}
	if d.tableOffset != 0 {
		d.table.undoRepair(d.Volatile(d.tableOffset))
	}
	for i := range d.sumLog.pages {
		d.sumLog.pages[i].undoRepair(d.Volatile(sumLogOffset + int64(i)*blockBytes))
	}
}

func (s *spot) undoRepair(volatile bool) {
	s.wasDamaged = s.damaged || s.wasDamaged && volatile
	s.damaged = s.wasDamaged
}

func (w *world) cure(d *disk) {
	if !w.stopping {
		w.logf("%s is well", d.name)
	}
	w.setAbsent(d, d.isAway())
	d.dead, d.hung, d.flapping, d.wornOut, d.failsFlushes, d.delay = false, false, false, false, false, 0
}

// usedPlaces is the number of blocks that a column has now.
func (w *world) usedPlaces() int {
	return max(int(w.sizeBytes/blockBytes), w.totalBlocks) / len(w.columns)
}

func (w *world) anyPlace() int { return w.random.IntN(w.usedPlaces()) }

func (w *world) addBadSector(d *disk) {
	if w.hasTable(d) && w.oneIn(16) {
		w.logf("%s has a bad sector in its table", d.name)
		d.table.bad = 1
		return
	}
	if len(d.sumLog.pages) > 0 && w.oneIn(12) {
		w.spoilSumLog(d)
		return
	}
	w.spoilSector(d, w.anyPlace())
}

func (w *world) spoilSector(d *disk, place int) {
	w.logf("%s has a bad sector in block %d", d.name, w.blockAt(d.column, place))
	w.tally[badSectors]++
	if d.spots[place].bad |= 1 << w.random.IntN(blockSectors); d.options.SectorBytes == blockBytes {
		d.spots[place].bad = 0xff
	}
}
