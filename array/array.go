package array

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"ssrd/cache"
	"ssrd/internal/base/clock"
	"ssrd/internal/base/rangelock"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/predict"
	"ssrd/raid"
	"ssrd/ssr"
)

// Completion receives the result of a Start method, exactly once: possibly before
// the method returns, and otherwise on any goroutine. Done must not block.
type Completion interface {
	Done(err error)
}

// Array is safe for concurrent use.
type Array struct {
	backend    backend
	volume     *raid.Volume // only for Volume; all I/O goes through backend
	clock      clock.Clock
	sizeBytes  atomic.Int64 // only grows
	cacheBytes int64
	// piecePages is the longest fetch of a prefetch: short enough on each member for
	// a demand read to pass it.
	piecePages int
	// simulatedBuffer stands in for every buffer when only addresses are kept, else it is nil.
	simulatedBuffer []byte
	deferredPool    sync.Pool

	mu            sync.Mutex
	cache         *cache.Cache
	budget        budget
	lanes         lanes
	unreadable    []unreadableRange // oldest first
	recogniser    *ssr.Recogniser   // nil unless SSR is on
	pace          pace
	sources       []source
	writeLocks    rangelock.Table // writes, zeros and trims in flight, and the reads that wait for them
	fetches       fetchTable
	hints         hintSet
	watchingSweep bool
	reads         ReadStats
	lateBytes     int64
	freeReads     []*read
	freeWrites    []*writeOp
	plan          []predict.Range // scratch
	frames        []cache.Frame   // scratch
	unfinished    int             // client requests and fetches
	idle          sync.Cond
	closed        bool
	drained       bool // closed, and no request is left
}

// Open assembles or creates a volume, and puts the controller in front of it.
func Open(config raid.Config, options Options) (*Array, error) {
	if err := options.Validate(); err != nil {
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
	a := &Array{
		backend:    layer,
		volume:     volume,
		clock:      clock.Real(),
		cacheBytes: options.CacheBytes,
		piecePages: piecePages(geometry),
		budget:     newBudget(options, geometry),
	}
	a.sizeBytes.Store(geometry.SizeBytes)
	a.lanes = a.budget.newLanes(geometry)
	a.idle.L = &a.mu
	a.deferredPool.New = func() any { return &deferredWork{array: a} }
	config := a.budget.cacheConfig()
	config.AddressesOnly = options.VirtualTime != nil
	config.OnWaste = func(owner cache.Owner) { a.sources[owner].counters.WastedBytes += cache.PageBytes }
	if a.cache, err = cache.New(config); err != nil {
		return nil, err
	}
	a.fetches = newFetchTable(config.Pages + config.ReservePages)
	if config.AddressesOnly {
		a.clock = options.VirtualTime
		a.simulatedBuffer = make([]byte, max(a.piecePages, a.budget.slicePages)*cache.PageBytes)
	}
	a.buildSources(policy, options)
	return a, nil
}

// Volume gives access to the members' state and their management.
func (a *Array) Volume() *raid.Volume { return a.volume }

// Size is the volume's size in bytes. It never fails.
func (a *Array) Size() (int64, error) { return a.sizeBytes.Load(), nil }

// RefreshSize takes up the volume's size after that has grown, and returns it. Requests
// may be in flight.
func (a *Array) RefreshSize() (sizeBytes int64) {
	sizeBytes = a.backend.Geometry().SizeBytes
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sizeBytes.Store(max(sizeBytes, a.sizeBytes.Load()))
	return a.sizeBytes.Load()
}

// Kick starts the requests made since the last Kick, as one batch.
func (a *Array) Kick() { a.backend.Kick() }

// ReadAt implements io.ReaderAt.
func (a *Array) ReadAt(p []byte, offset int64) (int, error) {
	var short error
	if sizeBytes := a.sizeBytes.Load(); offset >= 0 && int64(len(p)) > sizeBytes-offset {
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
	a.mu.Lock()
	wasClosed := a.closed
	a.closed = true
	a.mu.Unlock()
	if wasClosed {
		return os.ErrClosed
	}
	if a.simulatedBuffer == nil {
		a.backend.CancelPrefetch()
		// The healthy members are flushed now, in case another keeps us waiting until we
		// are killed. A failure sticks, so the last flush reports it.
		a.backend.Submit(&blockdev.Request{Op: blockdev.OpFlush, Completion: blockdev.NewWaiter()})
	}
	a.admitWaitingReads()
	a.Kick()
	a.mu.Lock()
	for a.unfinished > 0 && a.simulatedBuffer == nil {
		a.idle.Wait()
	}
	var err error
	// Memory that a disk may yet write to stays mapped until takeBack.
	if a.drained = true; a.budget.abandonedPages == 0 {
		err = a.cache.Close()
	}
	a.mu.Unlock()
	return errors.Join(a.closeSources(), a.backend.Close(), err)
}

// begin counts a client's request, unless it must be refused with the error
// returned. outside is the error for a range that is not within the volume.
func (a *Array) begin(offset, length int64, outside syscall.Errno) error {
	if a.closed {
		return fmt.Errorf("the array is closed: %w", syscall.ESHUTDOWN)
	}
	if offset < 0 || length < 0 {
		outside = syscall.EINVAL
	} else if length <= a.sizeBytes.Load()-offset {
		a.unfinished++
		return nil
	}
	return fmt.Errorf("%d bytes at offset %d are outside the volume of %d bytes: %w", length, offset, a.sizeBytes.Load(), outside)
}

func (a *Array) end() {
	if a.unfinished--; a.unfinished == 0 && a.closed {
		a.idle.Broadcast()
	}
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
