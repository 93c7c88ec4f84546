package mirror

import (
	"cmp"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"ssrd/internal/disk/seam"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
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
	// Logger and Notify never block.
	Logger *slog.Logger
	Notify func(Event)
	// Closing is closed when the volume begins to close, and Closed when it has finished
	// with the disks. Without them there are no watchdogs, so no goroutines or timers.
	Closing, Closed <-chan struct{}
	// Dropped is signalled, without waiting, whenever a copy is dropped.
	Dropped chan struct{}
	// WritesDropped is set until a provisional flush has reported blockdev.ErrWritesDropped.
	WritesDropped atomic.Bool
	// DonorOpener opens disks only to read them, and with no lock.
	DonorOpener inspect.Opener
	// Absent are the listed disks that could not be used at the start. Any may be any
	// missing member.
	Absent []string
	// Checksums has the limits on each table's memory.
	Checksums checksum.Limits
	// Limits lower the other bounds.
	Limits seam.Limits
	// Paddings are free buffers for widening reads. It has room for as many as may be made.
	Paddings     chan []byte
	paddingsMade atomic.Int32
	// BusyDrives counts the members that have work.
	BusyDrives atomic.Int32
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

// Patience is how long a member that has hung is waited for, before a spare is spent on its slot or
// a scrub gives up. A desktop disk may need two minutes for a bad sector, and a shingled one as long
// to empty its cache.
func (s *Shared) Patience() time.Duration { return 10 * s.HangTimeout }

// Mirror is safe for concurrent use.
type Mirror struct {
	*Shared
	// Column is the mirror's index in the volume.
	Column  int
	Members Members
	Sweeper Sweeper
	Growth  Growth
	// Table is nil without checksums.
	Table *checksum.Table

	history checksum.History
	// adoptedBlocks matched no checksum after a crash, and were taken on trust.
	adoptedBlocks atomic.Int64

	ranges rangeLocks
	damage damage
	// scratches bounds the reads that take the slow path, and so their memory.
	scratches chan *scratch
	// requests counts client requests, so that background work can yield.
	requests atomic.Uint64
	// arbitrations counts the repairs that may write one active copy over another.
	arbitrations atomic.Int32
	// retryLost is set when a donor has been offered, until the lost blocks are tried again.
	retryLost    atomic.Bool
	complainedAt atomic.Pointer[time.Time]
}

// New takes over the members' devices. At least one member in a slot is active. Start must follow,
// unless the volume keeps no metadata.
func New(shared *Shared, column int, members []membership.Member) *Mirror {
	g := shared.Metadata.Geometry()
	m := &Mirror{Shared: shared, Column: column, scratches: make(chan *scratch, cmp.Or(shared.Limits.SlowReads, slowReadLimit))}
	m.Members.mirror, m.Growth.mirror, m.damage.maxRanges = m, m, cmp.Or(shared.Limits.DamagedRanges, maxDamagedRanges)
	m.Sweeper.mirror, m.Sweeper.turn = m, make(chan struct{}, 1)
	for range cap(m.scratches) {
		m.scratches <- new(scratch)
	}
	if g.Table != (superblock.Table{}) {
		m.Table, m.history = m.newTable(g), historyOf(g, members)
	}
	m.Members.start(members)
	return m
}

// view is how the copies stand now.
func (m *Mirror) view() *membership.View { return m.Members.view.Load() }

// Kick starts what was submitted.
func (m *Mirror) Kick() {
	for _, link := range *m.Members.links.Load() {
		link.Kick()
	}
}

// Expedite gives the priority of demand to the waiting prefetch at an offset.
func (m *Mirror) Expedite(offset int64) {
	for _, c := range m.view().Active {
		c.Link.Expedite(m.DataOffset + offset)
	}
}

// Withdraw fails the waiting prefetch at an offset. A rebuild, scrub or repair that waits
// at the same offset is left alone.
func (m *Mirror) Withdraw(offset int64) {
	for _, c := range m.view().Active {
		c.Link.Withdraw(m.DataOffset + offset)
	}
}

// CancelPrefetch fails the prefetch that has not reached a disk.
func (m *Mirror) CancelPrefetch() {
	for _, c := range m.view().Active {
		c.Link.CancelPrefetch()
	}
}

// SeekBytes is the mean of what the copies could transfer in the time of one seek,
// leaving out those for which it is zero.
func (m *Mirror) SeekBytes() int64 {
	var sum, count int64
	for _, c := range m.view().Active {
		if bytes := c.Link.SeekBytes(); bytes > 0 {
			sum, count = sum+bytes, count+1
		}
	}
	return sum / max(count, 1)
}

// Close closes the devices without waiting for requests.
func (m *Mirror) Close() error {
	var errs []error
	for _, link := range *m.Members.links.Load() {
		inService := !link.Retired()
		if err := link.Close(); inService {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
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
