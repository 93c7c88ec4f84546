package raid

import "sync"

// batcher runs one job at a time on behalf of many goroutines. Each gets the result
// of a run that began after it asked, and those that ask during a run share the next.
type batcher struct {
	mu            sync.Mutex
	current, next *batch
}

type batch struct {
	done chan struct{}
	err  error
}

func (b *batcher) do(job func() error) error {
	b.mu.Lock()
	if joined := b.next; joined != nil {
		b.mu.Unlock()
		<-joined.done
		return joined.err
	}
	mine, previous := &batch{done: make(chan struct{})}, b.current
	b.next = mine
	b.mu.Unlock()
	if previous != nil {
		<-previous.done
	}
	b.mu.Lock()
	b.current, b.next = mine, nil
	b.mu.Unlock()
	mine.err = job()
	close(mine.done)
	return mine.err
}
