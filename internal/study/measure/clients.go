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

// drive runs clients for a time, and until at least one read has been counted. The first
// settleShare of it is not counted.
func (r *run) drive(ctx context.Context, length time.Duration, settleShare float64, clients ...client) error {
	began, answers := time.Now(), make(chan *openRead, len(clients))
	for _, c := range clients {
		(&openRead{client: c, buffer: blockdev.AlignedBuffer(int(c.lengthBytes)), answers: answers}).send()
	}
	var countedFrom time.Time
	for open, ended := len(clients), false; open > 0; {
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
		now := time.Now()
		if !ended && !countedFrom.IsZero() {
			t := read.tally
			t.reads, t.bytes, t.waited = t.reads+1, t.bytes+read.lengthBytes, t.waited+now.Sub(read.began)
			ended = now.Sub(began) >= length
			for i := 0; ended && i < len(clients); i++ {
				clients[i].tally.length = now.Sub(countedFrom)
			}
		} else if !ended && now.Sub(began).Seconds() >= settleShare*length.Seconds() {
			countedFrom = now
		}
		if r.Progress != nil {
			r.Progress(now.Sub(r.began))
		}
		if ended {
			open--
		} else {
			read.send()
		}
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
