package nbd

import "io"

// Once gatherBytes of replies are ready they are sent, even if more requests wait.
// Gathering more would leave the client idle, and the payloads out of the processor's cache.
const gatherBytes = 64 << 10

// maxSmallRequestBytes is the largest request whose cost is mostly the wake-up.
const maxSmallRequestBytes = 32 << 10

// input is what the reader has received and not yet used.
type input struct {
	buffer []byte
	unread []byte // within buffer

	needsKick    bool
	lastWasSmall bool
}

// receive reads one request and starts it. A disconnect request gives io.EOF.
func (c *connection) receive() error {
	in := &c.input
	for len(in.unread) < requestHeaderBytes {
		if err := c.awaitRequests(); err != nil {
			return err
		}
	}
	h, err := parseRequestHeader(in.unread)
	if err != nil {
		return err
	}
	in.unread = in.unread[requestHeaderBytes:]
	in.lastWasSmall = h.length <= maxSmallRequestBytes
	if h.command == commandDisconnect {
		return io.EOF
	}
	if code := validate(h, c.server.sizeBytes.Load(), c.server.config.ReadOnly, c.agreed); code != codeOK {
		return c.reject(h, code)
	}

	r, err := c.admit(memoryFor(h))
	if err != nil {
		return err
	}
	if r == nil {
		return c.serveInPieces(h)
	}
	r.describe(h)
	if h.command == CommandWrite {
		if err := c.readPayload(r.Data); err != nil {
			c.withdraw(r)
			return err
		}
	}
	r.started = c.server.startTime()
	in.needsKick = true
	c.server.backend.Start(r)
	return nil
}

func memoryFor(h requestHeader) int {
	switch {
	case h.command.hasPayload():
		return int(h.length)
	case h.command == CommandBlockStatus && h.flags&flagOneExtent != 0:
		return extentBytes
	case h.command == CommandBlockStatus:
		return extentListBytes
	}
	return 0
}

func (r *Request) describe(h requestHeader) {
	r.Command, r.cookie = h.command, h.cookie
	r.Offset, r.Length = int64(h.offset), int64(h.length)
	r.FUA = h.flags&flagFUA != 0 && h.command.changesData()
	r.NoHole, r.FastZero = h.flags&flagNoHole != 0, h.flags&flagFastZero != 0
	if memory := r.lease.bytes(memoryFor(h)); h.command.hasPayload() {
		r.Data = memory
	} else {
		r.extents = memory[:0]
	}
}

func (c *connection) reject(h requestHeader, code errorCode) error {
	if h.command == CommandWrite {
		if err := c.discardPayload(int64(h.length)); err != nil {
			return err
		}
	}
	r, err := c.admit(0)
	if err != nil {
		return err
	}
	r.Command, r.cookie = h.command, h.cookie
	r.answer(code)
	return nil
}

// admit returns a blank request with memory. It waits for this connection's own
// requests, but never for another's: if the connection is idle and there is
// still no memory, it returns nil. What fits in the reserve is always admitted.
func (c *connection) admit(sizeBytes int) (*Request, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.finishedBytes >= gatherBytes && !c.writing {
		c.mu.Unlock()
		c.endBatch()
		c.mu.Lock()
	}
	for batchEnded := false; ; batchEnded = true {
		if cause := c.cause.Load(); cause != nil {
			return nil, *cause
		}
		hasRoom := c.requests < maxRequestsPerConnection && c.leasedBytes+sizeBytes <= maxBytesPerConnection
		if hasRoom {
			if memory, ok := c.borrow(sizeBytes); ok {
				return c.newRequest(memory), nil
			}
		}
		switch {
		case !batchEnded:
			c.mu.Unlock()
			c.endBatch()
			c.mu.Lock()
		case c.idle():
			return nil, nil
		default:
			c.retired.Wait()
		}
	}
}

// borrow takes a page even for a request without payload, so that the pool
// bounds the number of requests in all as well as their bytes.
func (c *connection) borrow(sizeBytes int) (lease, bool) {
	if memory, ok := c.server.pool.take(sizeBytes); ok {
		c.poolLeases.Add(1)
		return memory, true
	}
	c.server.reclaimFromStalled()
	if lent := c.reserve.lentBytes(); lent > 0 && lent+sizeBytes > trustedReserveBytes {
		return lease{}, false
	}
	return c.reserve.take(sizeBytes)
}

func (c *connection) giveBack(memory lease) {
	if memory.pool != c.reserve {
		c.poolLeases.Add(-1)
	}
	memory.release()
}

// newRequest returns a blank request that holds memory. It needs c.mu.
func (c *connection) newRequest(memory lease) *Request {
	r := c.unused.Last() // The latest is the likeliest to be in the processor's cache.
	if r == nil {
		r = new(Request)
	} else {
		c.unused.Remove(&r.node)
	}
	*r = Request{connection: c, lease: memory}
	c.requests++
	c.unanswered++
	c.leasedBytes += memory.sizeBytes()
	c.readerSends = true
	return r
}

// retire frees the memory of a request whose reply has been sent. It needs c.mu.
func (c *connection) retire(r *Request) {
	c.requests--
	c.leasedBytes -= r.lease.sizeBytes()
	c.giveBack(r.lease)
	r.connection = nil // A second Done fails at once, instead of corrupting the list.
	c.unused.Push(&r.node, r)
}

// withdraw forgets a request that was never started.
func (c *connection) withdraw(r *Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.unanswered--
	c.retire(r)
}

// endBatch must come before the reader waits for anything. It kicks the backend
// and sends what has finished. Later replies are sent by Done's caller or the writer.
func (c *connection) endBatch() {
	if c.input.needsKick {
		c.input.needsKick = false
		c.server.backend.Kick()
	}
	c.mu.Lock()
	c.readerSends = false
	c.sendAndUnlock(true)
}

func (c *connection) awaitRequests() error {
	if paced := c.paced.Load(); paced != nil && c.input.lastWasSmall && len(c.input.unread) == 0 {
		c.endBatch()
		paced.gather()
	}
	return c.fill()
}

// expectsRequest is true once a client with small requests has had all its answers. Before that,
// polling would take the processor from them.
func (c *connection) expectsRequest() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.input.lastWasSmall && c.idle()
}

// fill adds to the unread input.
func (c *connection) fill() error {
	in := &c.input
	c.endBatch()
	kept := copy(in.buffer, in.unread)
	n, err := c.socket.Read(in.buffer[kept:])
	in.unread = in.buffer[:kept+n]
	if n > 0 {
		return nil
	}
	return err
}

func (c *connection) readPayload(p []byte) error {
	in := &c.input
	for {
		n := copy(p, in.unread)
		if in.unread, p = in.unread[n:], p[n:]; len(p) == 0 {
			return nil
		}
		var err error
		c.receiving.start(c.server.now())
		if len(p) < len(in.buffer)/2 {
			err = c.fill() // A buffered read also fetches the requests that follow.
		} else {
			c.endBatch()
			n, err = c.socket.Read(p)
			p = p[n:]
		}
		c.receiving.stop()
		if err != nil && len(p) > 0 {
			return err
		}
	}
}

func (c *connection) discardPayload(length int64) error {
	in := &c.input
	for {
		n := min(length, int64(len(in.unread)))
		if in.unread, length = in.unread[n:], length-n; length == 0 {
			return nil
		}
		if err := c.fill(); err != nil {
			return err
		}
	}
}
