package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience ends a test that would hang. No test waits for it when all is well.
const patience = 60 * time.Second

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func randomBytes(seed byte, length int) []byte {
	b := make([]byte, length)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

// memory is a backend on a byte slice. A request that intercept takes is its to finish.
type memory struct {
	mu        sync.Mutex
	data      []byte
	intercept func(r *Request) bool
	seen      []Request
}

func newMemory(sizeBytes int) *memory { return &memory{data: randomBytes(1, sizeBytes)} }

func (m *memory) Kick() {}

func (m *memory) Start(r *Request) {
	m.mu.Lock()
	m.seen = append(m.seen, Request{Command: r.Command, Offset: r.Offset, Length: r.Length, FUA: r.FUA, NoHole: r.NoHole, FastZero: r.FastZero})
	intercept := m.intercept
	m.mu.Unlock()
	if intercept == nil || !intercept(r) {
		m.serve(r)
	}
}

func (m *memory) serve(r *Request) {
	m.mu.Lock()
	region := m.data[r.Offset:][:r.Length]
	switch r.Command {
	case CommandRead:
		copy(r.Data, region)
	case CommandWrite:
		copy(region, r.Data)
	case CommandWriteZeroes, CommandTrim:
		clear(region)
	case CommandBlockStatus:
		for more := true; more; {
			block := region[:min(len(region), 4096)]
			region = region[len(block):]
			more = r.AddExtent(int64(len(block)), bytes.Count(block, []byte{0}) == len(block))
		}
	}
	m.mu.Unlock()
	r.Done(nil)
}

func (m *memory) setIntercept(intercept func(r *Request) bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.intercept = intercept
}

// hold diverts all requests to the returned channel.
func (m *memory) hold() chan *Request {
	held := make(chan *Request, 4096)
	m.setIntercept(func(r *Request) bool { held <- r; return true })
	return held
}

func (m *memory) bytes() []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	return bytes.Clone(m.data)
}

func (m *memory) requests() []Request {
	m.mu.Lock()
	defer m.mu.Unlock()
	return append([]Request(nil), m.seen...)
}

// shortTempDir keeps the paths of sockets within their limit.
func shortTempDir(t testing.TB) string {
	folder, err := os.MkdirTemp("", "nbd")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(folder)) })
	return folder
}

// testServer listens on a Unix socket, TCP, or pipes, which work in virtual time.
type testServer struct {
	*Server
	t        testing.TB
	listener net.Listener
}

func startServer(t testing.TB, network string, backend Backend, config ServerConfig) *testServer {
	t.Helper()
	if m, ok := backend.(*memory); ok && config.SizeBytes == 0 {
		config.SizeBytes = int64(len(m.data))
	}
	server, err := NewServer(backend, config)
	must(t, err)
	s := &testServer{Server: server, t: t}
	switch network {
	case "unix":
		s.listener, err = net.Listen(network, filepath.Join(shortTempDir(t), "s"))
	case "tcp":
		s.listener, err = net.Listen(network, "127.0.0.1:0")
	default:
		s.listener = &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	}
	must(t, err)
	served := make(chan error, 1)
	go func() { served <- server.Serve(s.listener) }()
	t.Cleanup(func() {
		must(t, s.shutdown())
		if err := <-served; !errors.Is(err, ErrServerClosed) {
			t.Errorf("Serve returned %v", err)
		}
		if lent := server.Stats().PoolBytes; lent != 0 {
			t.Errorf("%d bytes were never returned to the pool", lent)
		}
	})
	return s
}

func (s *testServer) shutdown() error {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return s.Shutdown(ctx)
}

func (s *testServer) uri() string {
	if address := s.listener.Addr(); address.Network() == "unix" {
		return "nbd+unix:///?socket=" + address.String()
	}
	return "nbd://" + s.listener.Addr().String()
}

func (s *testServer) connect() net.Conn {
	if pipes, ok := s.listener.(*pipeListener); ok {
		ours, theirs := net.Pipe()
		pipes.conns <- theirs
		return ours
	}
	conn, err := net.Dial(s.listener.Addr().Network(), s.listener.Addr().String())
	must(s.t, err)
	return conn
}

func (s *testServer) client() *Client {
	client, err := NewClient(s.t.Context(), s.connect(), "", nil)
	must(s.t, err)
	s.t.Cleanup(func() { must(s.t, client.Close()) })
	return client
}

type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
	once   sync.Once
}

func (l *pipeListener) Addr() net.Addr { return &net.UnixAddr{Net: "pipe"} }

func (l *pipeListener) Close() error {
	l.once.Do(func() { close(l.closed) })
	return nil
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

// peer speaks the protocol byte by byte, so that it can break the rules.
type peer struct {
	net.Conn
	t testing.TB
}

func newPeer(t testing.TB, conn net.Conn) *peer {
	_ = conn.SetDeadline(time.Now().Add(patience))
	t.Cleanup(func() { _ = conn.Close() })
	return &peer{conn, t}
}

// greeted returns a peer that may send options.
func (s *testServer) greeted(flags uint32) *peer {
	p := newPeer(s.t, s.connect())
	if greeting := p.read(18); string(greeting) != "NBDMAGICIHAVEOPT\x00\x03" {
		s.t.Fatalf("greeting is %q", greeting)
	}
	p.write(wire.AppendUint32(nil, flags))
	return p
}

// transmitting returns a peer that may send requests.
func (s *testServer) transmitting(structured bool) *peer {
	p := s.greeted(3)
	if structured {
		p.expect(optionStructuredReply, nil, replyAck)
		p.expect(optionSetMetaContext, contextQuery("", allocationContext), replyMetaContext, replyAck)
	}
	p.expect(optionGo, infoQuery(""), replyInfo, replyAck)
	return p
}

func infoQuery(name string, topics ...uint16) []byte {
	b := wire.AppendUint16(appendString(nil, name), uint16(len(topics)))
	for _, topic := range topics {
		b = wire.AppendUint16(b, topic)
	}
	return b
}

func contextQuery(name string, queries ...string) []byte {
	b := wire.AppendUint32(appendString(nil, name), uint32(len(queries)))
	for _, query := range queries {
		b = appendString(b, query)
	}
	return b
}

func encodeOption(option uint32, data []byte) []byte {
	return append(wire.AppendUint32(wire.AppendUint32([]byte("IHAVEOPT"), option), uint32(len(data))), data...)
}

func (p *peer) read(n int) []byte {
	p.t.Helper()
	b := make([]byte, n)
	_, err := io.ReadFull(p, b)
	must(p.t, err)
	return b
}

func (p *peer) write(b []byte) {
	p.t.Helper()
	_, err := p.Write(b)
	must(p.t, err)
}

// expect sends an option, checks the types of the replies, and returns their data.
func (p *peer) expect(option uint32, data []byte, kinds ...uint32) (payloads [][]byte) {
	p.t.Helper()
	p.write(encodeOption(option, data))
	for _, want := range kinds {
		header := p.read(20)
		payloads = append(payloads, p.read(int(wire.Uint32(header[16:]))))
		if wire.Uint64(header) != magicOptionReply || wire.Uint32(header[8:]) != option || wire.Uint32(header[12:]) != want {
			p.t.Fatalf("option %d: reply %x, want type %#x", option, header, want)
		}
	}
	return payloads
}

func (p *peer) expectHangUp() {
	p.t.Helper()
	if n, err := p.Read(make([]byte, 1)); n != 0 || !isHangUp(err) {
		p.t.Fatalf("read %d bytes and %v; want the connection's end", n, err)
	}
}

func (p *peer) send(h requestHeader, payload ...byte) {
	p.t.Helper()
	p.write(append(h.appendTo(nil), payload...))
}

type reply struct {
	cookie     uint64
	code       errorCode
	structured bool
	data       []byte // of a read, or the extents
}

// receive reads one whole reply. A simple one that succeeds has readBytes of data.
func (p *peer) receive(readBytes int) (r reply) {
	p.t.Helper()
	for {
		header := p.read(16)
		r.cookie = wire.Uint64(header[8:])
		if wire.Uint32(header) == magicSimpleReply {
			if r.code = errorCode(wire.Uint32(header[4:])); r.code == codeOK {
				r.data = p.read(readBytes)
			}
			return r
		}
		if wire.Uint32(header) != magicChunk {
			p.t.Fatalf("reply starts with %x", header)
		}
		r.structured = true
		switch payload := p.read(int(wire.Uint32(p.read(4)))); wire.Uint16(header[6:]) {
		case chunkData:
			r.data = append(r.data, payload[8:]...)
		case chunkBlockStatus:
			r.data = payload[4:]
		case chunkError:
			r.code = errorCode(wire.Uint32(payload))
		}
		if wire.Uint16(header[4:])&chunkFlagDone != 0 {
			return r
		}
	}
}

func (p *peer) roundTrip(h requestHeader, payload ...byte) reply {
	p.t.Helper()
	h.cookie = 0xfedcba9876543210
	p.send(h, payload...)
	readBytes := 0
	if h.command == CommandRead {
		readBytes = int(h.length)
	}
	r := p.receive(readBytes)
	if r.cookie != h.cookie {
		p.t.Fatalf("reply has cookie %#x", r.cookie)
	}
	return r
}

// expectContent also shows that both sides still agree on where messages start.
func (p *peer) expectContent(want []byte) {
	p.t.Helper()
	r := p.roundTrip(requestHeader{command: CommandRead, length: uint32(len(want))})
	if r.code != codeOK || !bytes.Equal(r.data, want) {
		p.t.Fatalf("read of %d bytes gave error %d or wrong data", len(want), r.code)
	}
}

func eachReplyStyle(t *testing.T, test func(t *testing.T, structured bool)) {
	t.Run("simple", func(t *testing.T) { test(t, false) })
	t.Run("structured", func(t *testing.T) { test(t, true) })
}

func eachNetwork(t *testing.T, test func(t *testing.T, network string)) {
	for _, network := range []string{"unix", "tcp", "pipe"} {
		t.Run(network, func(t *testing.T) { test(t, network) })
	}
}
