package array

import (
	"errors"
	"io"
	"os"
	"sync"

	"ssrd/cache"
	"ssrd/internal/base/clock"
	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/predict"
	"ssrd/raid"
)

// Completion receives the result of a Start method, exactly once: possibly before
// the method returns, and otherwise on any goroutine. Done must not block.
type Completion interface {
	Done(err error)
}

// backend is all that the controller needs of the storage below it. raid.Volume
// documents the methods. A layer that implements them fits between the two.
type backend interface {
	blockdev.Submitter
	Prefetch(batch []*blockdev.Request)
	Expedite(offset, length int64)
	CancelPrefetch()
	Geometry() raid.Geometry
	Utilisation() float64
	SeekBytes() int64
	ReadOnly() bool
	Close() error
}

// Array is safe for concurrent use.
type Array struct {
	backend    backend
	volume     *raid.Volume // only for Volume; all I/O goes through backend
	clock      clock.Clock
	cacheBytes int64

	guard      guard // of all that follows
	gate       gate
	cache      *cache.Cache
	budget     budget
	writeLocks rangelock.Table // writes, zeros and trims in flight, and the reads that wait for them
	admission  admission
	fetcher    fetcher
	planner    planner
	hints      hints
	reads      ReadStats
	lateBytes  int64
	freeReads  []*read
	freeWrites []*writeOp
}

// Open assembles or creates a volume, and puts the controller in front of it.
func Open(config raid.Config, options Options) (*Array, error) {
	if err := options.Validate(); err != nil {
		return nil, err
	}
	if err := options.CheckMemory(config); err != nil {
		return nil, err
	}
	volume, err := raid.Open(config)
	if err != nil {
		return nil, err
	}
	a, err := New(volume, options)
	if err != nil {
		return nil, errors.Join(err, volume.Close())
	}
	return a, nil
}

// New puts the controller in front of a volume. On success the Array owns the
// volume, and all I/O must go through the Array.
func New(volume *raid.Volume, options Options) (*Array, error) { return NewOn(volume, volume, options) }

// NewOn is New with a layer, such as cache disks, between the controller and the volume.
// On success the Array owns the layer, whose Close must close the volume.
func NewOn(volume *raid.Volume, layer backend, options Options) (*Array, error) {
	options = options.withDefaults()
	policy, err := options.check()
	if err != nil {
		return nil, err
	}
	geometry := volume.Geometry()
	a := &Array{backend: layer, volume: volume, clock: clock.Real(), cacheBytes: options.CacheBytes, budget: newBudget(options, geometry)}
	config := cache.Config{
		Pages: a.budget.totalPages, ReservePages: a.budget.reservePages, PrefetchPages: int(options.PrefetchCacheBytes / cache.PageBytes),
		AddressesOnly: options.VirtualTime != nil, OnWaste: a.planner.wasted,
	}
	if a.cache, err = cache.New(config); err != nil {
		return nil, err
	}
	a.fetcher = fetcher{
		cache: a.cache, budget: &a.budget, gate: &a.gate, writeLocks: &a.writeLocks, planner: &a.planner, done: a.fetchDone,
		piecePages: piecePages(geometry), numberByFrame: make([]int32, config.Pages+config.ReservePages+1), byNumber: make([]*fetch, 1),
	}
	env := predict.Environment{VolumeBytes: geometry.SizeBytes, RoomBytes: int64(a.budget.prefetchPages) * cache.PageBytes, Utilisation: layer.Utilisation}
	collect := func(f *deferredWork) { a.carryOut(a.planner.collect(a.budget.roomPages(a.clock.Now())), nil, f) }
	if env.Virtual = config.AddressesOnly; env.Virtual {
		a.clock = options.VirtualTime
		a.fetcher.simulatedBuffer = make([]byte, max(a.fetcher.piecePages, a.budget.slicePages)*cache.PageBytes)
	} else {
		env.Wake = func() { a.guard.do(collect) }
	}
	a.guard = guard{backend: layer, withdraw: volume.Withdraw, clock: a.clock, work: sync.Pool{New: func() any { return &deferredWork{guard: &a.guard} }}}
	a.gate.idle.L, a.fetcher.clock = &a.guard, a.clock
	a.admission = admission{lanes: a.budget.newLanes(), guard: &a.guard, gate: &a.gate, cache: a.cache, budget: &a.budget, writeLocks: &a.writeLocks, fetcher: &a.fetcher}
	a.hints = hints{guard: &a.guard, budget: &a.budget, fetcher: &a.fetcher}
	a.planner = newPlanner(policy, options, geometry.Members, env, layer.SeekBytes)
	a.fitTo(geometry)
	return a, nil
}

// Volume gives access to the members' state and their management.
func (a *Array) Volume() *raid.Volume { return a.volume }

// Size is the volume's size in bytes. It never fails.
func (a *Array) Size() (int64, error) { return a.gate.sizeBytes.Load(), nil }

// RefreshSize takes up the volume's size and members after it has grown, and returns the size. Requests
// may be in flight.
func (a *Array) RefreshSize() (sizeBytes int64) {
	geometry := a.backend.Geometry()
	a.guard.Lock()
	defer a.guard.Unlock()
	a.fitTo(geometry)
	return a.gate.sizeBytes.Load()
}

// fitTo sets all that depends on the volume's shape, which only ever grows. It needs the guard.
func (a *Array) fitTo(geometry raid.Geometry) {
	a.gate.sizeBytes.Store(max(geometry.SizeBytes, a.gate.sizeBytes.Load()))
	if geometry.Columns <= len(a.admission.columns) {
		return
	}
	a.admission.widen(geometry)
	a.fetcher.piecePages = piecePages(geometry)
	a.hints.stretchBytes = int64(geometry.Columns) * sweepStretchBytes
	if a.planner.recogniser != nil {
		a.planner.recogniser.RaiseMaxDepth(int64(geometry.Members) * depthPerMemberBytes)
	}
}

// Kick starts the requests made since the last Kick, as one batch.
func (a *Array) Kick() { a.backend.Kick() }

// ReadAt implements io.ReaderAt.
func (a *Array) ReadAt(p []byte, offset int64) (int, error) {
	var short error
	if sizeBytes := a.gate.sizeBytes.Load(); offset >= 0 && int64(len(p)) > sizeBytes-offset {
		if offset >= sizeBytes {
			return 0, io.EOF
		}
		p, short = p[:sizeBytes-offset], io.EOF
	}
	waiter := blockdev.NewWaiter()
	a.StartRead(p, offset, waiter)
	if err := a.await(waiter); err != nil {
		return 0, err
	}
	return len(p), short
}

// WriteAt implements io.WriterAt. The write is durable after the next Sync.
func (a *Array) WriteAt(p []byte, offset int64) (int, error) {
	waiter := blockdev.NewWaiter()
	a.StartWrite(p, offset, false, waiter)
	if err := a.await(waiter); err != nil {
		return 0, err
	}
	return len(p), nil
}

// Sync makes every finished write durable.
func (a *Array) Sync() error {
	waiter := blockdev.NewWaiter()
	a.StartFlush(waiter)
	return a.await(waiter)
}

func (a *Array) await(waiter blockdev.Waiter) error {
	a.Kick()
	return <-waiter
}

// Close calls off prefetch and waits for requests in flight, then flushes and closes
// the volume. Later requests fail.
func (a *Array) Close() error {
	a.guard.Lock()
	wasClosed := a.gate.closed
	a.gate.closed = true
	a.guard.Unlock()
	if wasClosed {
		return os.ErrClosed
	}
	if a.fetcher.simulatedBuffer == nil {
		a.backend.CancelPrefetch()
		// The healthy members are flushed now, in case another keeps us waiting until we
		// are killed. A failure sticks, so the last flush reports it.
		a.backend.Submit(&blockdev.Request{Op: blockdev.OpFlush, Completion: blockdev.NewWaiter()})
	}
	a.guard.do(a.admission.advance)
	a.Kick()
	a.guard.Lock()
	for a.gate.unfinished > 0 && a.fetcher.simulatedBuffer == nil {
		a.gate.idle.Wait()
	}
	var err error
	// Memory that a disk may yet write to stays mapped until takeBack.
	if a.gate.drained = true; a.budget.abandonedPages == 0 {
		err = a.cache.Close()
	}
	a.guard.Unlock()
	return errors.Join(a.planner.close(), a.backend.Close(), err)
}

// pagesOf returns the pages that a byte range touches.
func pagesOf(offset, length int64) (first, count int64) {
	first = offset / cache.PageBytes
	return first, (offset+length+cache.PageBytes-1)/cache.PageBytes - first
}

// reuse takes an object from a free list, or makes one.
func reuse[T any](free *[]*T) *T {
	last := len(*free) - 1
	if last < 0 {
		return new(T)
	}
	object := (*free)[last]
	*free = (*free)[:last]
	return object
}
