package nbd

import "ssrd/internal/base/list"

const (
	// maxBatchBytes ends a batch of replies, whose memory is returned together.
	maxBatchBytes = 1 << 20
	// maxDirectBytes is the most that Done copies on its caller's goroutine.
	maxDirectBytes = 64 << 10
)

// output is the batch of replies that is being written.
type output struct {
	batch   list.List[Request]
	buffers [][]byte
	unsent  [][]byte // the tail of buffers
}

// releaseParts gives the backend back the buffers that it passed to DoneInPlace.
// The caller must not hold c.mu, since a release may finish other requests.
func (out *output) releaseParts() {
	for r := out.batch.First(); r != nil; r = r.node.Next() {
		if r.release != nil {
			r.release()
		}
	}
}

// finish queues a reply. One of three goroutines sends it:
//   - the reader, if it is in the middle of a batch;
//   - the caller, if the reply is small and no other can join it, which saves a
//     client with one request in flight a wake-up;
//   - otherwise the writer, with all that has finished by the time it runs.
func (c *connection) finish(r *Request) {
	c.mu.Lock()
	c.unanswered--
	c.finished.Push(&r.node, r)
	c.finishedBytes += len(r.body)
	if c.readerSends {
		c.mu.Unlock()
		return
	}
	direct, small := c.unanswered == 0 && c.finishedBytes <= maxDirectBytes, r.Length <= maxSmallRequestBytes
	c.sendAndUnlock(direct)
	if paced := c.paced.Load(); direct && small && paced != nil {
		paced.rouse()
	}
}

// sendAndUnlock sees to it that finished replies get sent, and never waits. If
// direct is set it writes one batch itself, as far as the socket takes it.
func (c *connection) sendAndUnlock(direct bool) {
	if c.writing || c.finished.Len() == 0 {
		c.mu.Unlock()
		return
	}
	c.writing = true
	if direct && c.socket.canWriteWithoutWaiting() && !c.writeBatch(false) {
		c.mu.Unlock()
		return
	}
	c.mu.Unlock()
	c.wake <- struct{}{} // This cannot block: only the goroutine that set writing sends here.
}

func (c *connection) writeWhenWoken() {
	for range c.wake {
		c.mu.Lock()
		for more := true; more; {
			more = c.writeBatch(true)
		}
		c.mu.Unlock()
	}
}

// writeBatch continues the current batch or starts one. The caller holds c.mu and
// has set c.writing. The mutex is released during the write, and c.writing is
// cleared unless more remains to be sent.
func (c *connection) writeBatch(wait bool) (more bool) {
	out := &c.output
	if out.batch.Len() == 0 {
		c.collectBatch()
	}
	c.mu.Unlock()
	var err error
	if wait {
		out.unsent, err = nil, c.writeAll(out.unsent)
	} else {
		out.unsent, err = c.socket.writeSome(out.unsent, false)
	}
	if err != nil {
		c.cut(err) // Later batches fail too, and so are retired.
	}
	if len(out.unsent) == 0 {
		out.releaseParts()
	}
	c.mu.Lock()
	if len(out.unsent) > 0 {
		return true
	}
	for out.batch.Len() > 0 {
		c.retire(out.batch.Pop())
	}
	c.writing = c.finished.Len() > 0
	c.retired.Signal()
	return c.writing
}

// collectBatch moves finished replies into the output. It needs c.mu.
func (c *connection) collectBatch() {
	out := &c.output
	out.buffers = out.buffers[:0]
	for batchBytes := 0; c.finished.Len() > 0 && batchBytes < maxBatchBytes; {
		r := c.finished.Pop()
		out.batch.Push(&r.node, r)
		out.buffers = append(out.buffers, r.head[:r.headBytes])
		if r.release != nil {
			out.buffers = append(out.buffers, r.parts...)
		} else if len(r.body) > 0 {
			out.buffers = append(out.buffers, r.body)
		}
		batchBytes += len(r.body)
		c.finishedBytes -= len(r.body)
	}
	out.unsent = out.buffers
}

func (c *connection) writeAll(buffers [][]byte) (err error) {
	defer c.sending.stop()
	for len(buffers) > 0 && err == nil {
		c.sending.start(c.server.now())
		buffers, err = c.socket.writeSome(buffers, true)
	}
	return err
}
