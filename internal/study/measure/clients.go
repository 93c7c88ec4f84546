package measure

import (
	"context"
	"math/rand/v2"
	"time"

	"ssrd/internal/disk/blockdev"
)

// client keeps one read in flight. Several may share next and tally, which one goroutine uses.
type client struct {
	start       func(p []byte, offset int64, done blockdev.Completion)
	lengthBytes int64
	next        func() int64
	tally       *tally
}

// tally counts the reads that ended while a step was measured.
type tally struct {
	reads, bytes int64
	waited       time.Duration
	length       time.Duration // of that time
}

func (t tally) bytesPerSecond() float64 { return float64(t.bytes) / max(t.length, 1).Seconds() }

func (t tally) meanMs() float64 { return t.waited.Seconds() * 1000 / float64(max(t.reads, 1)) }

type openRead struct {
	client
	buffer  []byte
	began   time.Time
	err     error
	answers chan<- *openRead
}

func (o *openRead) Done(err error) {
	o.err = err
	o.answers <- o
}

func (o *openRead) send() {
	o.began = time.Now()
	o.start(o.buffer, o.next(), o)
}

// drive runs clients for a time, of which the first settleShare is not counted.
func (r *run) drive(ctx context.Context, length time.Duration, settleShare float64, clients ...client) error {
	end, answers := time.Now().Add(length), make(chan *openRead, len(clients))
	counted := time.Duration((1 - settleShare) * float64(length))
	for _, c := range clients {
		c.tally.length = counted
		(&openRead{client: c, buffer: blockdev.AlignedBuffer(int(c.lengthBytes)), answers: answers}).send()
	}
	for open := len(clients); open > 0; {
		var read *openRead
		select {
		case <-ctx.Done():
		case read = <-answers:
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if read.err != nil {
			return read.err
		}
		r.Progress(time.Since(r.began))
		left := time.Until(end)
		if left <= 0 {
			open--
			continue
		}
		if t := read.tally; left <= counted {
			t.reads, t.bytes, t.waited = t.reads+1, t.bytes+read.lengthBytes, t.waited+time.Since(read.began)
		}
		read.send()
	}
	return nil
}

// sequential goes round the spanBytes from an offset.
func sequential(offset, spanBytes, lengthBytes int64) func() int64 {
	index := int64(-1)
	return func() int64 {
		index++
		return blockdev.RoundDown(offset) + index%max(spanBytes/lengthBytes, 1)*lengthBytes
	}
}

func scattered(random *rand.Rand, sizeBytes, lengthBytes int64) func() int64 {
	return func() int64 { return blockdev.RoundDown(random.Int64N(sizeBytes - lengthBytes + 1)) }
}
