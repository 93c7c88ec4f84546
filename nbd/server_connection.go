package nbd

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"ssrd/internal/base/list"
)

const (
	// maxPacedSockets bounds the descriptors and kernel memory that they take.
	maxPacedSockets = 16
	lingerTime      = 500 * time.Millisecond
)

// connection is one client. The reader is the goroutine that runs serve; its
// part is in server_read.go. Replies are in server_reply.go.
type connection struct {
	server  *Server
	conn    net.Conn // beneath any TLS
	trusted bool
	paced   atomic.Pointer[pacedSocket] // if set, it has replaced conn

	// Guarded by server.mu.
	serial       uint64 // the order of acceptance
	counted      bool   // against Limits.Connections
	transmitting bool   // the handshake is over

	// Set before the first request.
	agreed  agreement
	socket  *socket
	reserve *pool
	wake    chan struct{} // passes the right to write to the writer goroutine

	receiving, sending stallTimer
	poolLeases         atomic.Int32
	cause              atomic.Pointer[error] // why conn was cut

	input  input  // used only by the reader goroutine
	output output // used only by the goroutine that set writing

	mu            sync.Mutex
	retired       sync.Cond // requests have left, or writing has ended
	requests      int       // admitted, and their replies not yet sent
	leasedBytes   int
	unanswered    int // admitted, and not yet finished
	finished      list.List[Request]
	finishedBytes int
	unused        list.List[Request] // kept for reuse
	readerSends   bool               // the reader will send what finishes, before it next waits
	writing       bool
}

// stallTimer holds the time at which the server began to wait for the client to
// send or take bytes. It is zero while the server is not waiting.
type stallTimer struct{ since atomic.Int64 }

func (w *stallTimer) start(now time.Duration) { w.since.Store(int64(now)) }
func (w *stallTimer) stop()                   { w.since.Store(0) }

func (w *stallTimer) before(cutoff time.Duration) bool {
	since := w.since.Load()
	return since != 0 && since <= int64(cutoff)
}

func newConnection(s *Server, conn net.Conn, trusted bool) *connection {
	c := &connection{server: s, conn: conn, trusted: trusted}
	c.retired.L = &c.mu
	return c
}

// cut ends all traffic at once, from any goroutine. The first cause is kept.
func (c *connection) cut(cause error) {
	if c.cause.CompareAndSwap(nil, &cause) {
		reset(c.conn)
		if paced := c.paced.Load(); paced != nil {
			paced.cut()
		}
	}
}

func (c *connection) stopReading() {
	if paced := c.paced.Load(); paced != nil {
		paced.stopReading()
	} else {
		_ = c.conn.SetReadDeadline(time.Unix(1, 0))
	}
}

func (c *connection) serve() error {
	s := c.server
	defer s.removeConnection(c)
	defer func() { _ = c.conn.Close() }()

	stream, err := c.negotiate()
	if err != nil {
		return c.report(err, &s.refused, "refused an NBD client")
	}
	err = c.report(c.transmit(stream), &s.dropped, "dropped an NBD client")
	c.linger(stream)
	return err
}

func (c *connection) negotiate() (net.Conn, error) {
	if c.trusted {
		return c.conn, nil
	}
	if err := c.conn.SetDeadline(time.Now().Add(c.server.config.Limits.HandshakeTime)); err != nil {
		return nil, err
	}
	config := c.server.config
	config.SizeBytes = c.server.sizeBytes.Load()
	h := handshake{config: &config, conn: c.conn}
	if err := h.run(); err != nil {
		return nil, err
	}
	c.agreed = h.agreed
	return h.conn, c.conn.SetDeadline(time.Time{})
}

// pace switches to a pacedSocket if it can, and returns a function that closes it.
func (c *connection) pace(stream net.Conn) (release func()) {
	if c.trusted { // Pacing would replace conn, which the caller must be able to close.
		enlargeUnixSendBuffer(stream)
		return func() {}
	}
	conn, isUnix := stream.(*net.UnixConn)
	count := &c.server.pacedSockets
	if count.Add(1) <= maxPacedSockets && isUnix {
		if paced, err := newPacedSocket(conn); err == nil {
			c.paced.Store(paced)
			c.socket.raw = paced
			_ = conn.Close()
			return func() {
				paced.close()
				count.Add(-1)
			}
		}
	}
	count.Add(-1)
	return func() {}
}

// transmit returns when no more requests can be read and all are answered.
func (c *connection) transmit(stream net.Conn) (err error) {
	size := reserveBytes
	if c.trusted {
		size = MaxPayloadBytes
	}
	if c.reserve, err = newPool(size); err != nil {
		return err
	}
	defer c.reserve.close()

	c.socket = newSocket(stream)
	c.socket.expectsInput = c.expectsRequest
	defer c.pace(stream)()
	if err := c.server.beginTransmission(c); err != nil {
		return err
	}
	c.input.buffer = make([]byte, inputBufferBytes)
	c.wake = make(chan struct{}, 1)
	var writer sync.WaitGroup
	writer.Go(c.writeWhenWoken)

	for err == nil {
		err = c.receive()
	}
	c.endBatch()
	c.mu.Lock()
	for !c.idle() {
		c.retired.Wait()
	}
	c.mu.Unlock()
	close(c.wake)
	writer.Wait()
	return err
}

// idle reports whether every reply has been sent. It needs c.mu.
func (c *connection) idle() bool { return c.requests == 0 && !c.writing }

// report counts and logs an end that the client did not choose.
func (c *connection) report(err error, counter *atomic.Uint64, message string) error {
	if cause := c.cause.Load(); cause != nil && !errors.Is(err, errProtocol) {
		err = *cause
	}
	switch {
	case isHangUp(err), errors.Is(err, net.ErrClosed):
		return nil
	case c.server.isClosing() && !errors.Is(err, errStalled):
		return ErrServerClosed
	}
	counter.Add(1)
	c.server.warn(message, c.conn.RemoteAddr(), err)
	return err
}

// linger lets the last replies arrive. Closing a TCP socket that has unread
// input resets it, which discards what has not yet been delivered.
func (c *connection) linger(stream net.Conn) {
	if secured, ok := stream.(*tls.Conn); ok {
		timer := time.AfterFunc(lingerTime, func() { c.cut(errStalled) })
		_ = secured.CloseWrite()
		timer.Stop()
	}
	if tcp, ok := c.conn.(*net.TCPConn); ok && tcp.CloseWrite() == nil {
		_ = tcp.SetReadDeadline(time.Now().Add(lingerTime))
		_, _ = io.Copy(io.Discard, tcp)
	}
}
