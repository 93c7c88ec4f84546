package mirror

import (
	"errors"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/batch"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/layout"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// Shared is what the mirrors of one volume have in common.
type Shared struct {
	Metadata *metadata.Writer
	// Width is the number of slots in each mirror.
	Width      int
	DataOffset int64
	// WindowBytes is how much a Repairer reads at once.
	WindowBytes int64
	HangTimeout time.Duration
	ReadOnly    bool
	Logger      *slog.Logger
	// Closing is closed when the volume begins to close, and Closed when it has finished
	// with the disks. Without them there are no watchdogs, so no goroutines or timers.
	Closing, Closed <-chan struct{}
	// Dropped is signalled, without waiting, whenever a copy is dropped.
	Dropped chan struct{}
	// Notify must not block.
	Notify func(Event)
	// DonorOpener opens disks only to read them, and with no lock.
	DonorOpener inspect.Opener
	// Absent are the listed disks that could not be used at the start. Any may be any
	// missing member.
	Absent []string
	// Checksums has the limits on each table's memory.
	Checksums checksum.Config
	// Paddings are free buffers for widening reads. It has room for MaxPaddedReads.
	Paddings     chan []byte
	paddingsMade atomic.Int32
	// BusyDrives counts the members that have work.
	BusyDrives atomic.Int32
}

// Mirror is safe for concurrent use.
type Mirror struct {
	*Shared
	// Column is the mirror's index in the volume.
	Column  int
	Sweeper Sweeper
	layout  layout.Layout
	table   *checksum.Table // nil without checksums
	hedger  hedger
	// growing is set while the bitmaps are in a geometry that may not be recorded yet.
	growing      atomic.Bool
	bitmapWrites batch.Runner
	// scratches bounds the reads that take the slow path, and so their memory.
	scratches chan *scratch
	// drives lets Kick go without mu.
	drives atomic.Pointer[[]*drive.Drive]

	mu     sync.Mutex
	copies []*memberCopy // in the order of their slots
	extra  *memberCopy   // a successor or former member, or nil; it is never active
	// online has the activeCount active copies first. It is replaced, never changed in place.
	online      []target
	activeCount int
	bitmaps     bitmaps
	damaged     blockset.Set // blocks that were found to have no good copy
	donors      []string     // names of former members
	forgotten   []forgottenMember
	retryLost   bool
	locks       rangelock.Table
	// requests counts client requests, so that background work can yield.
	requests uint64
	// arbitrations counts the repairs that may write one active copy over another.
	arbitrations int
}

// Disk is an opened member, with what was read from it.
type Disk = inspect.Disk

// Member is a copy as it was found at the start.
type Member struct {
	Slot   int
	Role   metadata.Role
	Record superblock.Slot
	// Disk has no Device if the member stays out, and Problem then says why.
	Disk    Disk
	Problem string
	// FullSync is set when the bitmaps may not cover what the member lacks.
	FullSync bool
}

// New takes over the members' devices. At least one member in a slot is active.
func New(shared *Shared, column int, members []Member) *Mirror {
	g := shared.Metadata.Geometry()
	m := &Mirror{Shared: shared, Column: column, layout: g.Layout(), scratches: make(chan *scratch, slowReadLimit)}
	m.Sweeper, m.hedger.wake = Sweeper{mirror: m, turn: make(chan struct{}, 1)}, make(chan struct{}, 1)
	for range slowReadLimit {
		m.scratches <- new(scratch)
	}
	if g.Table != (superblock.Table{}) {
		config := shared.Checksums
		config.Place, config.ColumnBytes, config.Generation = g.Table, g.ColumnBytes(), shared.Metadata.Generation()+1
		config.Members, config.Fail, config.HangTimeout = m.onlineDrives, m.failDrive, shared.HangTimeout
		m.table = checksum.New(config)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, member := range members {
		c := &memberCopy{
			slot: member.Slot, role: member.Role, name: member.Disk.Name, problem: member.Problem,
			state: stateOf(member.Record.State, member.Disk.Device != nil), seat: shared.Metadata.AddSeat(member.Slot, member.Role, member.Record),
		}
		if member.Role == metadata.InSlot {
			m.copies = append(m.copies, c)
		} else {
			m.extra = c
		}
		if member.Disk.Device != nil {
			m.connect(c, member.Disk)
		}
	}
	m.listOnline()
	if m.Closed != nil {
		m.bitmaps = loadBitmaps(g, members)
		// Reads will show one member's side of the unsynced regions, which the other may lack.
		if m.bitmaps.unsyncedBytes(pairBitmap) > 0 {
			shared.Metadata.NoteWrite()
		}
		if m.Width > 1 {
			go m.hedger.run(m)
		}
	}
	return m
}

// connect gives a copy, whose state is online, its drive. The caller holds mu.
func (m *Mirror) connect(c *memberCopy, disk Disk) {
	c.drive = drive.New(disk.Device, &m.BusyDrives, owner{m, c})
	c.name, c.problem, c.slowZero, c.lost, c.Tally = disk.Name, "", false, nil, Tally{}
	seat := metadata.Disk{Drive: c.drive}
	if disk.Superblock != nil {
		g := m.Metadata.Geometry()
		c.lost, seat.BackupOffset = disk.Lost, g.BackupOffset(c.drive.Info.SizeBytes)
		seat.NextOffset, seat.NeedsLabel = disk.NextOffset(seat.BackupOffset), g.Format > 1 && !disk.Labelled
	}
	c.seat.Connect(recorded[c.state], seat, c.lost)
	if m.Metadata.Persistent() {
		c.drive.Distrust() // a process that was killed may have left writes in the disk's cache
	}
	if t := c.target(); m.Closed != nil {
		go t.drive.Watch(m.HangTimeout, m.Closed, func(*drive.Drive) { m.hung(t) })
	}
}

// all lists the copies in the slots, and then the third. The caller holds mu.
func (m *Mirror) all() []*memberCopy {
	if m.extra == nil {
		return m.copies
	}
	return append(slices.Clip(m.copies), m.extra)
}

// listOnline follows every change of state. The caller holds mu.
func (m *Mirror) listOnline() {
	var active, others []target
	var drives []*drive.Drive
	for _, c := range m.all() {
		switch {
		case c.state == Active:
			active = append(active, c.target())
		case c.state.Online():
			others = append(others, c.target())
		}
		if c.drive != nil {
			drives = append(drives, c.drive)
		}
	}
	// A drive that was replaced may still hold requests, which Close must give up.
	if old := m.drives.Load(); old != nil {
		for _, d := range *old {
			if !d.IsReleased() && !slices.Contains(drives, d) {
				drives = append(drives, d)
			}
		}
	}
	m.online, m.activeCount = append(active, others...), len(active)
	m.drives.Store(&drives)
}

func (m *Mirror) onlineDrives() (drives []*drive.Drive, active int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, t := range m.online {
		drives = append(drives, t.drive)
	}
	return drives, m.activeCount
}

// Checksums returns the mirror's table, or nil.
func (m *Mirror) Checksums() *checksum.Table { return m.table }

func (m *Mirror) onlineTargets() []target {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.online
}

// Kick starts what was submitted.
func (m *Mirror) Kick() {
	for _, d := range *m.drives.Load() {
		d.Kick()
	}
}

// Expedite gives the priority of demand to the waiting prefetch at an offset.
func (m *Mirror) Expedite(offset int64) {
	for _, d := range *m.drives.Load() {
		d.Expedite(m.DataOffset + offset)
	}
}

// Withdraw fails the waiting prefetch at an offset. A rebuild, scrub or repair that waits
// at the same offset is left alone.
func (m *Mirror) Withdraw(offset int64) {
	for _, d := range *m.drives.Load() {
		d.Withdraw(m.DataOffset + offset)
	}
}

// CancelPrefetch fails the prefetch that has not reached a disk.
func (m *Mirror) CancelPrefetch() {
	for _, d := range *m.drives.Load() {
		d.CancelPrefetch()
	}
}

// Close closes the devices without waiting for requests.
func (m *Mirror) Close() error {
	var errs []error
	for _, d := range *m.drives.Load() {
		inService := !d.Retired()
		if err := d.Close(); inService {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// Open reports false once the volume has begun to close.
func (s *Shared) Open() bool {
	select {
	case <-s.Closing:
		return false
	default:
		return true
	}
}

// Each runs work on all mirrors at once.
func Each(mirrors []*Mirror, work func(*Mirror) error) error {
	errs := make([]error, len(mirrors))
	var group sync.WaitGroup
	for i, m := range mirrors {
		group.Go(func() { errs[i] = work(m) })
	}
	group.Wait()
	return errors.Join(errs...)
}
