package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"ssrd/internal/cachedisk"
	"ssrd/raid"
)

var errStopping = errors.New("the server is stopping, and the cache disks stay attached")

// uncaching detaches a running server's cache disks. The work belongs to the server, so
// that it goes on when the command that asked for it has left.
type uncaching struct {
	cache   *cachedisk.Cache
	logger  *slog.Logger
	serving context.Context
	cancel  context.CancelFunc

	mu      sync.Mutex
	running *detachment // nil between attempts
}

// detachment is one attempt. Its err is set before ended is closed.
type detachment struct {
	ended chan struct{}
	err   error
}

func newUncaching(cache *cachedisk.Cache, logger *slog.Logger) *uncaching {
	u := &uncaching{cache: cache, logger: logger}
	u.serving, u.cancel = context.WithCancel(context.Background())
	return u
}

// join starts an attempt unless one is running.
func (u *uncaching) join() *detachment {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.running == nil {
		attempt := &detachment{ended: make(chan struct{})}
		u.running = attempt
		go func() {
			defer close(attempt.ended)
			attempt.err = u.detach()
			u.mu.Lock()
			defer u.mu.Unlock()
			u.running = nil
		}()
	}
	return u.running
}

func (u *uncaching) detach() error {
	if u.serving.Err() != nil {
		return errStopping
	}
	err := u.cache.Detach(u.serving)
	switch {
	case err == nil:
		u.logger.Warn("the cache disks are detached; take cache-disks and cache-mode out of the settings, or the next start attaches them again")
		return nil
	case u.serving.Err() != nil:
		return errStopping
	}
	u.logger.Error("cannot detach the cache disks", "error", err)
	return fmt.Errorf("cannot detach the cache disks: %w", err)
}

// stop returns once the cache can be closed. Later attempts end without touching it.
func (u *uncaching) stop() {
	u.cancel()
	<-u.join().ended
}

func (s *server) canUncache() error {
	switch {
	case s.cacheDisks == nil:
		return errors.New("the server was started without --cache-disks, so it has none to detach")
	case s.settings.ReadOnly:
		return errors.New("the server is read-only; stop it, and run: ssrd uncache --disks DISK,DISK... --cache-disks DISK,DISK")
	}
	return nil
}

// CheckUncache says what Uncache would do.
func (s *server) CheckUncache() ([]raid.Effect, error) {
	if err := s.canUncache(); err != nil {
		return nil, err
	}
	return s.cacheDisks.CheckDetach()
}

// Uncache drains the log and detaches the cache disks. When ctx ends, only the waiting does.
func (s *server) Uncache(ctx context.Context) error {
	if err := s.canUncache(); err != nil {
		return err
	}
	attempt := s.uncaching.join()
	select {
	case <-attempt.ended:
		return attempt.err
	case <-ctx.Done():
		return ctx.Err()
	}
}
