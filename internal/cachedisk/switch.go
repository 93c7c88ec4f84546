package cachedisk

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"ssrd/internal/base/outbox"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

var errStopping = errors.New("the server is stopping")

// Switch is a volume whose cache disks can be changed while it serves. It is safe for concurrent use.
//
// A change is a stop of one Cache and a start of another, over a volume that stays open. The log is drained first,
// and requests go straight to the members in between. So a crash at any point finds what one between two runs would.
type Switch struct {
	volume       *raid.Volume
	below        VolumeIO // the volume, unless it is tapped
	volumeConfig raid.Config
	outbox       *outbox.Outbox
	gate         gate
	// cache is nil until there have been cache disks. One that is closed stays until the next has opened.
	cache atomic.Pointer[Cache]

	serving context.Context
	stop    context.CancelCauseFunc
	// turn is held for each operation on the cache disks, and guards the rest.
	turn   chan struct{}
	config Config
	// benched are disks that the operator has failed, and not named since.
	benched map[string]bool
	returns returns
}

// OpenSwitch is Open, except that an array which needs no cache disks is opened without a Cache.
func OpenSwitch(volumeConfig raid.Config, config Config) (*Switch, error) {
	s := &Switch{config: config, turn: make(chan struct{}, 1), benched: map[string]bool{}}
	var err error
	if len(config.Disks) == 0 {
		err = s.openBare(volumeConfig)
	}
	if len(config.Disks) > 0 || errors.Is(err, raid.ErrWriteLog) {
		err = s.openCached(volumeConfig)
	}
	if err != nil {
		return nil, err
	}
	s.serving, s.stop = context.WithCancelCause(context.Background())
	return s, nil
}

func (s *Switch) openBare(volumeConfig raid.Config) (err error) {
	s.volumeConfig, s.outbox = withOutbox(volumeConfig)
	defer s.outbox.Drain()
	if s.volume, err = raid.Open(s.volumeConfig); err == nil {
		s.below = s.config.tapped(s.volume)
		s.gate.target = s.below
	}
	return err
}

func (s *Switch) openCached(volumeConfig raid.Config) error {
	c, err := Open(volumeConfig, s.config)
	if err == nil {
		s.volume, s.below, s.volumeConfig, s.outbox, s.gate.target = c.volume, c.below, c.admission.volumeConfig, c.outbox, c
		s.cache.Store(c)
	}
	return err
}

// Volume gives access to the members' state and their management. It lacks what the log holds.
func (s *Switch) Volume() *raid.Volume { return s.volume }

// Submit is that of a Cache. The request's Completion is another until it is called.
func (s *Switch) Submit(r *blockdev.Request) { s.gate.submit(r) }

// Prefetch is that of a Cache.
func (s *Switch) Prefetch(batch []*blockdev.Request) { s.gate.prefetch(batch) }

// Kick starts what was submitted.
func (s *Switch) Kick() { s.gate.kick() }

// Expedite is the volume's.
func (s *Switch) Expedite(offset, length int64) { s.volume.Expedite(offset, length) }

// CancelPrefetch is the volume's.
func (s *Switch) CancelPrefetch() { s.volume.CancelPrefetch() }

// Geometry is the volume's.
func (s *Switch) Geometry() raid.Geometry { return s.volume.Geometry() }

// Utilisation is the members'.
func (s *Switch) Utilisation() float64 { return s.volume.Utilisation() }

// SeekBytes is the members'.
func (s *Switch) SeekBytes() int64 { return s.volume.SeekBytes() }

// ReadOnly reports whether changes are refused.
func (s *Switch) ReadOnly() bool { return s.volume.ReadOnly() }

// Extents is that of a Cache. A log takes writes only once its Cache is stored, and is empty before it is replaced.
func (s *Switch) Extents(offset, length int64) ([]blockdev.Extent, error) {
	if c := s.cache.Load(); c != nil {
		return c.Extents(offset, length)
	}
	return s.volume.Extents(offset, length)
}

// Status has no State if there have been no cache disks.
func (s *Switch) Status() Status {
	if c := s.cache.Load(); c != nil {
		return c.Status()
	}
	return Status{}
}

var errNoCacheDisks = errors.New("the server was started without --cache-disks, and has been given none")

// CheckDetach is that of a Cache.
func (s *Switch) CheckDetach() ([]raid.Effect, error) {
	if c := s.cache.Load(); c != nil {
		return c.CheckDetach()
	}
	return nil, errNoCacheDisks
}

// Detach is that of a Cache. Here and in the other operations, the end of ctx ends only the waiting.
func (s *Switch) Detach(ctx context.Context) error {
	return s.inTurn(ctx, func() error {
		c := s.cache.Load()
		if c == nil {
			return errNoCacheDisks
		} else if !c.closed.Load() {
			return c.Detach(s.serving)
		}
		err := s.volume.SetCacheMark(raid.CacheMark{})
		c.detached.Store(err == nil)
		return err
	})
}

func (s *Switch) inTurn(ctx context.Context, work func() error) error {
	if s.volume.ReadOnly() {
		return fmt.Errorf("the volume is read-only: %w", syscall.EPERM)
	}
	select {
	case s.turn <- struct{}{}:
	case <-s.serving.Done():
		return errStopping
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	result := make(chan error, 1)
	go func() {
		defer func() { <-s.turn }()
		if s.serving.Err() != nil {
			result <- errStopping
		} else {
			result <- work()
		}
	}()
	select {
	case err := <-result:
		return err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Close ends any operation, and is then that of a Cache.
func (s *Switch) Close() error {
	s.stop(errStopping)
	select {
	case s.turn <- struct{}{}:
	case <-time.After(closingDrainTime + cmp.Or(s.volumeConfig.HangTimeout, defaultHangTimeout)):
		_ = s.volume.Close() // a member hangs; the next Close returns the same
		s.turn <- struct{}{}
	}
	defer func() { <-s.turn }()
	defer s.outbox.Drain()
	if c := s.cache.Load(); c != nil && !c.closed.Load() {
		return c.Close()
	}
	return s.volume.Close()
}
