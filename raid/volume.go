package raid

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"ssrd/internal/base/outbox"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/background"
	"ssrd/raid/internal/checksum"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/layout"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// closingSweepTime bounds the writing of checksums at a stop.
const closingSweepTime = 20 * time.Second

var (
	errClosed   = background.ErrClosed
	errReadOnly = fmt.Errorf("the volume is read-only: %w", syscall.EPERM)
)

// Volume is an open array. It is safe for concurrent use.
type Volume struct {
	config     Config // its Logger and OnEvent lead through outbox
	outbox     *outbox.Outbox
	sizeBytes  atomic.Int64
	metadata   *metadata.Writer
	shared     *mirror.Shared
	background *background.Runner
	roster     *roster
	notebook   *Notebook
	restriper  restriper
	markTurn   chan struct{} // held across SetCacheMark

	// Columns are added before a striping that uses them, so whoever needs both loads the striping first.
	striping atomic.Pointer[layout.Striping]
	columns  atomic.Pointer[[]*mirror.Mirror]

	operations sync.Pool
	writes     writeOrder
	toKick     atomic.Uint64 // a bit for each mirror that was given work

	closing   atomic.Bool
	closed    chan struct{} // closed when Close has finished with the disks
	closeOnce func() error
}

// Geometry is the shape of a volume.
type Geometry struct {
	Level                 Level
	ChunkBytes, SizeBytes int64
	Members, Columns      int
}

// newVolume returns a volume that has no mirrors yet.
func newVolume(config Config, state metadata.Config) *Volume {
	out := outbox.New(config.Logger)
	config.Logger, config.OnEvent = out.Logger, outbox.Events(out, config.OnEvent)
	v := &Volume{
		config: config, outbox: out, closed: make(chan struct{}), markTurn: make(chan struct{}, 1),
		background: background.New(config.RebuildBytesPerSecond, config.Logger, func(p background.Progress) {
			if event, ok := eventOf(p); ok {
				config.OnEvent(event)
			}
		}),
	}
	state.OnRound = func(generation uint64) {
		for _, m := range v.mirrors() {
			m.Members.RoundStored(generation)
		}
	}
	v.metadata = metadata.New(state)
	v.shared = &mirror.Shared{
		Metadata: v.metadata, Width: state.Start.Mirrors, WindowBytes: config.windowBytes, HangTimeout: config.HangTimeout, ReadOnly: config.ReadOnly,
		Logger: config.Logger, Closing: v.background.Stopping(), Dropped: make(chan struct{}, 1),
		Notify: func(e mirror.Event) { config.OnEvent(Event{EventKind(e.Kind), e.Slot, e.Disk, e.Detail}) },
	}
	v.sizeBytes.Store(state.Start.ServedBytes())
	v.striping.Store(new(state.Start.Striping()))
	v.restriper.volume, v.restriper.turn = v, make(chan struct{}, 1)
	v.notebook = &Notebook{volume: v, turn: make(chan struct{}, 1)}
	v.roster, v.closeOnce = newRoster(v), sync.OnceValue(v.close)
	return v
}

// Model returns a volume with no metadata, whose data starts at each device's first
// byte. Unless a device fails it uses no goroutine or timer, so it can run in virtual
// time. It takes over the devices.
func Model(level Level, chunkBytes int64, devices []blockdev.Device) (*Volume, error) {
	if err := checkMemberCount(level, len(devices)); err != nil {
		return nil, err
	}
	if !superblock.ValidChunk(chunkBytes) {
		return nil, fmt.Errorf("the chunk size must be a power of two from 4K to 1G, not %d bytes", chunkBytes)
	}
	geometry := superblock.Geometry{Mirrors: level.mirrors(), Members: len(devices), ChunkBytes: chunkBytes}
	smallest := devices[0].Info().SizeBytes
	members := make([]membership.Member, len(devices))
	for slot, device := range devices {
		smallest = min(smallest, device.Info().SizeBytes)
		members[slot] = membership.Member{Slot: slot, Record: superblock.Slot{State: superblock.Active}, Disk: membership.Disk{Disk: inspect.Disk{Name: device.Info().Name, Device: device}}}
	}
	if geometry.VolumeBytes = smallest / chunkBytes * geometry.Layout().RowBytes(); geometry.VolumeBytes <= 0 {
		return nil, errors.New("a device is smaller than one chunk")
	}
	v := newVolume(Config{}.withDefaults(), metadata.Config{Start: superblock.Superblock{Geometry: geometry}})
	v.columns.Store(new(v.newMirrors(members)))
	return v, nil
}

func (v *Volume) mirrors() []*mirror.Mirror { return *v.columns.Load() }

// hasMoved reports whether a restripe has taken part of a range from where it was. That place may
// hold other data by now, so what was read there does not count.
func (v *Volume) hasMoved(since *layout.Striping, offset, length int64) bool {
	now := v.striping.Load()
	return now != since && now.MovedSince(*since, offset, length)
}

// Geometry changes by Grow and Add. During a restripe it has the new members, and the old size.
func (v *Volume) Geometry() Geometry {
	g := v.metadata.Geometry()
	return Geometry{levelOf(g), g.ChunkBytes, v.sizeBytes.Load(), g.Members, g.Layout().Columns}
}

// ReadOnly reports whether changes are refused.
func (v *Volume) ReadOnly() bool { return v.config.ReadOnly }

// CanTrim reports whether a trim can reach the members. RAID 10 turns it into zeroing, so that
// mirrors stay equal, and does that only on members which zero without writing.
func (v *Volume) CanTrim() bool {
	return v.shared.Width == 1 || slices.ContainsFunc(v.mirrors(), (*mirror.Mirror).CanZeroFast)
}

// Continues reports whether the data is as the run with that Status.Run left it: no other
// run has written to it since, and it is not a copy from before that run.
func (v *Volume) Continues(run string) bool {
	token, err := strconv.ParseUint(run, 16, 64)
	own := 0
	if v.metadata.Persistent() {
		own = 1
	}
	return run == "" || err == nil && v.metadata.Account().Lineage.Continues(token, own)
}

// Utilisation is the share of the members that have work, from 0 to 1.
func (v *Volume) Utilisation() float64 {
	return min(1, float64(v.shared.BusyDrives.Load())/float64(len(v.mirrors())*v.shared.Width))
}

// Submit starts a request at volume offsets, under the rules of a blockdev.Device,
// except that it may complete inside Submit and that changes may overlap: they take
// effect and complete in the order submitted. A read may end with a
// *blockdev.AbandonedError.
func (v *Volume) Submit(r *blockdev.Request) {
	if !v.admit(r) {
		return
	}
	switch op := v.newOperation(r); r.Op {
	case blockdev.OpRead:
		op.startRead(nil)
	case blockdev.OpFlush:
		op.startFlush()
	default:
		op.startWrite()
	}
}

// admit completes the requests that need no I/O, and reports false for them.
func (v *Volume) admit(r *blockdev.Request) bool {
	var err error
	needsIO := !v.config.ReadOnly
	switch {
	case r.Op == blockdev.OpFlush:
	case r.Op != blockdev.OpRead && v.config.ReadOnly:
		err = errReadOnly
	default:
		err, needsIO = v.checkRange(r.Offset, r.Length), r.Length > 0
	}
	if err == nil && needsIO {
		if !v.closing.Load() {
			return true
		}
		err = errClosed
	}
	r.Completion.Done(err)
	return false
}

func (v *Volume) checkRange(offset, length int64) error {
	if offset < 0 || length < 0 || length > v.sizeBytes.Load()-offset {
		return fmt.Errorf("%d bytes at %d lie outside the volume: %w", length, offset, syscall.EINVAL)
	}
	return nil
}

// Kick starts what was submitted.
func (v *Volume) Kick() {
	if v.toKick.Load() == 0 {
		return
	}
	for mask := v.toKick.Swap(0); mask != 0; mask &= mask - 1 {
		v.mirrors()[bits.TrailingZeros64(mask)].Kick()
	}
}

// Close finishes the changes in flight, flushes, and marks the array clean. A rebuild
// resumes at the next Open. Members that hang are given up after the timeout.
func (v *Volume) Close() error { return v.closeOnce() }

func (v *Volume) close() error {
	v.closing.Store(true)
	v.background.Stop()
	v.takeMarkTurn()()
	var err error
	if v.metadata.Persistent() {
		err = v.leaveClean()
	}
	return errors.Join(err, v.release())
}

func (v *Volume) leaveClean() error {
	defer v.roster.takeTurn()()
	v.writes.close()
	deadline := time.Now().Add(closingSweepTime)
	var stale bool
	var err error
	// A member that is dropped meanwhile spoils the sweep. Bits that stayed set would have the next start take damage on trust.
	for online := -1; err == nil && online != v.roster.countOnline(); {
		online = v.roster.countOnline()
		_ = v.metadata.Commit() // lets the sweep run, and is tried again below
		stale, err = v.sweepAll(deadline)
	}
	// A last generation exposes any copy of a member that was taken while serving.
	v.metadata.Update(func(s *superblock.Superblock) {
		run, _ := s.Lineage.Latest()
		run.Stopped = err == nil && !stale
		s.Lineage = s.Lineage.WithLatest(run)
	})
	if commitErr := v.metadata.Commit(); err == nil {
		err = commitErr
	}
	return err
}

// sweepAll reports whether any checksum is left stale, or outside the table.
func (v *Volume) sweepAll(deadline time.Time) (stale bool, err error) {
	var anyStale atomic.Bool
	err = mirror.Each(v.mirrors(), func(m *mirror.Mirror) error {
		if err := m.Flush(); err != nil {
			return err
		}
		err := m.Sweeper.Empty(func() bool { return time.Now().Before(deadline) })
		if err != nil || m.Snapshot().StaleBytes > 0 {
			anyStale.Store(true)
		}
		if errors.Is(err, checksum.ErrInterrupted) {
			return nil // the next start finds them in the log, or works them out again
		}
		return err
	})
	return anyStale.Load(), err
}

func (v *Volume) release() error {
	close(v.closed)
	var errs []error
	for _, m := range v.mirrors() {
		errs = append(errs, m.Close())
	}
	v.roster.closeSpares()
	v.outbox.Drain()
	return errors.Join(errs...)
}
