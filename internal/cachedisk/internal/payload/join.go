package payload

import (
	"errors"
	"sync"

	"ssrd/internal/disk/blockdev"
)

// Join waits for the pieces of one request. Its result is the first error, except that a
// piece which was abandoned outranks all: its buffer must not be used again yet.
type Join struct {
	then func(error)

	mu      sync.Mutex
	pending int
	err     error
	held    []<-chan struct{}
}

// NewJoin returns a Join that calls then once every piece is done and Seal has been called.
func NewJoin(then func(error)) *Join { return &Join{then: then, pending: 1} }

// Piece adds a piece, and returns the function that ends it.
func (j *Join) Piece() blockdev.CompletionFunc {
	j.mu.Lock()
	defer j.mu.Unlock()
	j.pending++
	return j.done
}

// Seal says that only pieces that are still running can add further ones.
func (j *Join) Seal() { j.done(nil) }

func (j *Join) done(err error) {
	j.mu.Lock()
	if abandoned, ok := errors.AsType[*blockdev.AbandonedError](err); ok {
		j.held = append(j.held, abandoned.Released)
	} else if j.err == nil {
		j.err = err
	}
	j.pending--
	last := j.pending == 0
	j.mu.Unlock()
	switch {
	case !last:
	case j.held == nil:
		j.then(j.err)
	default:
		j.then(blockdev.AbandonedUntil(j.held))
	}
}

// IsAbandoned reports whether a disk still holds the buffers of the request that gave err.
func IsAbandoned(err error) bool {
	_, ok := errors.AsType[*blockdev.AbandonedError](err)
	return ok
}
