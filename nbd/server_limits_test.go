package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/rig/bubble"
)

func TestConnectionLimit(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		m := newMemory(4096)
		s := startServer(t, "pipe", m, ServerConfig{Limits: Limits{Connections: 2}})
		first, loiterer := s.transmitting(false), s.greeted(3)
		synctest.Wait()
		second := s.transmitting(false)
		loiterer.expectHangUp()
		synctest.Wait()
		newPeer(t, s.connect()).expectHangUp()
		second.expectContent(m.bytes())

		must(t, first.Close())
		synctest.Wait()
		s.transmitting(false).expectContent(m.bytes())
		if stats := s.Stats(); stats.Connections != 2 || stats.Accepted != 4 || stats.Refused != 2 {
			t.Errorf("stats are %+v", stats)
		}
	})
}

func TestHandshakeTimeCoversAllOptionsAndNothingAfter(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		m := newMemory(4096)
		s := startServer(t, "pipe", m, ServerConfig{})
		started, idle, slow := time.Now(), s.transmitting(false), s.greeted(3)
		time.Sleep(9 * time.Second)
		slow.expect(99, nil, replyUnsupported)
		slow.expectHangUp()
		if took := time.Since(started); took != 10*time.Second {
			t.Errorf("dropped after %v", took)
		}
		time.Sleep(30 * time.Second)
		idle.expectContent(m.bytes())
	})
}

// flood sends reads from another goroutine, until the server pushes back.
func (p *peer) flood(count int, length uint32) {
	go func() {
		for i := range count {
			_, _ = p.Write(requestHeader{command: CommandRead, cookie: uint64(i), length: length}.appendTo(nil))
		}
	}()
	synctest.Wait()
}

func TestBackPressure(t *testing.T) {
	for _, c := range []struct {
		name      string
		poolBytes int
		length    uint32
		want      int
	}{
		{"requests", 0, 512, 128},
		{"bytes", 0, 16 << 20, 4},
		{"pool and reserve", 8 * 4096, 512, 8 + 16},
	} {
		t.Run(c.name, func(t *testing.T) {
			bubble.Test(t, func(t *testing.T) {
				m := &memory{}
				held := m.hold()
				p := startServer(t, "pipe", m, ServerConfig{SizeBytes: 1 << 30, Limits: Limits{PoolBytes: c.poolBytes}}).transmitting(false)
				p.flood(c.want+1, c.length)
				if len(held) != c.want {
					t.Errorf("%d requests were started, want %d", len(held), c.want)
				}
				for range c.want + 1 {
					(<-held).Done(syscall.EIO)
					p.receive(0)
				}
			})
		})
	}
}

// batching starts nothing before Kick, like a real disk queue.
type batching struct {
	*memory
	waiting chan *Request
}

func (b batching) Start(r *Request) { b.waiting <- r }

func (b batching) Kick() {
	for {
		select {
		case r := <-b.waiting:
			go b.serve(r)
		default:
			return
		}
	}
}

func TestKickComesBeforeEveryWait(t *testing.T) {
	read := requestHeader{command: CommandRead, length: 512}.appendTo(nil)
	for name, after := range map[string][]byte{
		"no input":           nil,
		"half a header":      read[:10],
		"half a short write": append(requestHeader{command: CommandWrite, length: 512}.appendTo(nil), 1),
		"half a long write":  append(requestHeader{command: CommandWrite, length: 1 << 19}.appendTo(nil), 1),
		"half a bad write":   append(requestHeader{command: CommandWrite, length: 1 << 30}.appendTo(nil), 1),
		"too many requests":  bytes.Repeat(read, 200),
		"no memory":          requestHeader{command: CommandWrite, length: 2 << 20}.appendTo(nil),
		"disconnect":         requestHeader{command: commandDisconnect}.appendTo(nil),
		"bad magic":          make([]byte, requestHeaderBytes),
	} {
		t.Run(name, func(t *testing.T) {
			bubble.Test(t, func(t *testing.T) {
				backend := batching{&memory{data: make([]byte, 2<<20)}, make(chan *Request, 256)}
				p := startServer(t, "pipe", backend, ServerConfig{SizeBytes: 2 << 20, Limits: Limits{PoolBytes: 1 << 20}}).transmitting(false)
				p.write(append(bytes.Clone(read), after...))
				p.receive(512)
			})
		})
	}
}

func TestStalledClientsDelayNobody(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		const size = 1 << 20
		m := newMemory(size)
		s := startServer(t, "pipe", m, ServerConfig{Limits: Limits{PoolBytes: 2 * size}})
		for range 10 {
			s.transmitting(false).flood(3, size)
			s.transmitting(false).send(requestHeader{command: CommandWrite, length: size}, 1, 2, 3)
		}
		synctest.Wait()
		if stats := s.Stats(); stats.PoolBytes != 2*size {
			t.Fatalf("the pool is not exhausted: %+v", stats)
		}
		started := time.Now()
		for i, structured := range []bool{false, true} {
			honest, data := s.transmitting(structured), randomBytes(byte(2+i), size-7)
			if r := honest.roundTrip(requestHeader{command: CommandWrite, length: size - 7, flags: flagFUA}, data...); r.code != codeOK {
				t.Fatalf("write gave error %d", r.code)
			}
			honest.expectContent(data)
			honest.expectContent(data[:512])
		}
		if took := time.Since(started); took != 0 || s.Stats().Dropped != 0 {
			t.Errorf("honest clients waited %v; %+v", took, s.Stats())
		}
		for _, r := range m.requests() {
			if r.Command == CommandWrite && !r.FUA {
				t.Fatalf("a piece lost its FUA: %+v", r)
			}
		}
	})
}

func TestStalledClientIsDroppedOnlyWhenItsMemoryIsNeeded(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		const size = 1 << 20
		m := newMemory(size)
		s := startServer(t, "pipe", m, ServerConfig{Limits: Limits{PoolBytes: 3*size + 4096}})
		reader, writer, slow, honest := s.transmitting(false), s.transmitting(false), s.transmitting(false), s.transmitting(false)
		reader.flood(1, size)
		writer.send(requestHeader{command: CommandWrite, length: size}, 1)
		slow.send(requestHeader{command: CommandWrite, length: size}, m.bytes()[0])
		time.Sleep(30 * time.Second)
		honest.expectContent(m.bytes()[:4096])
		slow.write(m.bytes()[1:2])
		synctest.Wait()
		if s.Stats().Dropped != 0 {
			t.Fatal("a client was dropped without need")
		}

		honest.expectContent(m.bytes())
		synctest.Wait()
		if stats := s.Stats(); stats.Dropped != 2 || stats.PoolBytes != size {
			t.Errorf("stats are %+v", stats)
		}
		slow.write(m.bytes()[2:])
		if r := slow.receive(0); r.code != codeOK {
			t.Errorf("the slow client got error %d", r.code)
		}
	})
}

func TestFailureOfAPiece(t *testing.T) {
	const size = 4 * reserveBytes
	eachReplyStyle(t, func(t *testing.T, structured bool) {
		m := newMemory(size)
		m.setIntercept(func(r *Request) bool {
			if r.Offset == reserveBytes {
				r.Done(syscall.ENOSPC)
				return true
			}
			return false
		})
		p := startServer(t, "unix", m, ServerConfig{Limits: Limits{PoolBytes: 4096}}).transmitting(structured)
		if r := p.roundTrip(requestHeader{command: CommandWrite, length: size}, m.bytes()...); r.code != codeNoSpace {
			t.Errorf("write gave error %d", r.code)
		}
		if r := p.roundTrip(requestHeader{command: CommandRead, offset: reserveBytes, length: size / 2}); r.code != codeNoSpace || r.data != nil {
			t.Errorf("read whose first piece fails gave error %d and %d bytes", r.code, len(r.data))
		}
		p.send(requestHeader{command: CommandRead, length: size})
		if !structured {
			if got, _ := io.ReadAll(p); len(got) != simpleReplyBytes+reserveBytes {
				t.Errorf("%d bytes came before the connection's end", len(got))
			}
			return
		}
		if r := p.receive(0); r.code != codeNoSpace {
			t.Errorf("read whose second piece fails gave error %d", r.code)
		}
		p.expectContent(m.bytes()[:512])
	})
}

func TestTrustedConnectionIsNeitherDroppedNorStarved(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		const size = 8 << 20
		m := &memory{data: make([]byte, size)}
		s := startServer(t, "pipe", m, ServerConfig{Limits: Limits{PoolBytes: size, Connections: 1}})
		other := s.transmitting(false)
		ours, theirs := net.Pipe()
		served := make(chan error)
		go func() { served <- s.ServeNegotiated(theirs) }()
		kernel := newPeer(t, ours)

		kernel.flood(1, size)
		time.Sleep(30 * time.Second)
		other.expectContent(make([]byte, 1<<20))
		kernel.receive(size)

		synctest.Wait()
		other.flood(1, size)
		kernel.expectContent(make([]byte, size))
		if seen := m.requests(); seen[len(seen)-1].Length != size {
			t.Error("the trusted read was served in pieces")
		}
		kernel.send(requestHeader{command: commandDisconnect})
		must(t, <-served)
	})
}

func TestShutdownDrains(t *testing.T) {
	eachNetwork(t, func(t *testing.T, network string) {
		const size = 4 << 20
		m := newMemory(size)
		held := m.hold()
		s := startServer(t, network, m, ServerConfig{})
		busy, idle, greeted := s.transmitting(false), s.transmitting(false), s.greeted(3)
		busy.send(requestHeader{command: CommandRead, length: size})
		r := <-held

		stopped := make(chan error, 1)
		go func() { stopped <- s.shutdown() }()
		greeted.expectHangUp()
		idle.expectHangUp()
		if network != "pipe" {
			busy.send(requestHeader{command: CommandFlush}) // Unread input must not cost it its reply.
		}
		if len(stopped) > 0 {
			t.Fatal("Shutdown returned with a request in flight")
		}
		m.serve(r)
		if !bytes.Equal(busy.receive(size).data, m.bytes()) {
			t.Error("wrong data")
		}
		busy.expectHangUp()
		must(t, errors.Join(busy.Close(), idle.Close(), <-stopped))
		if len(held) > 0 {
			t.Error("a request was started after Shutdown")
		}
	})
}

func TestShutdownDropsAClientThatTakesNoReplies(t *testing.T) {
	const size = 16 << 20
	m := &memory{data: make([]byte, size)}
	s := startServer(t, "unix", m, ServerConfig{Limits: Limits{StallTime: 10 * time.Millisecond}})
	p := s.transmitting(false)
	p.send(requestHeader{command: CommandRead, length: size})
	p.read(simpleReplyBytes)
	must(t, s.shutdown())
	if s.Stats().Dropped != 1 {
		t.Errorf("stats are %+v", s.Stats())
	}
}

func TestShutdownGivesUpOnAHungBackend(t *testing.T) {
	m := newMemory(4096)
	held := m.hold()
	s := startServer(t, "unix", m, ServerConfig{})
	p := s.transmitting(false)
	p.send(requestHeader{command: CommandRead, length: 4096})
	r := <-held
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := s.Shutdown(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("Shutdown returned %v", err)
	}
	p.expectHangUp()
	m.serve(r) // The payload must still be mapped.
}
