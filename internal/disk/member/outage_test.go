package member

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/nbd"
)

// pipeServer is an NBD server over net.Pipe, which loses unflushed writes whenever a
// connection ends. Like qemu-nbd, it serves one client at a time.
type pipeServer struct {
	turn chan struct{}

	mu               sync.Mutex
	conn             net.Conn
	current, durable []byte
	down             bool
	delay            time.Duration // before each request is carried out
	errno            uint32        // of every reply
	goodbyes         int
}

func withPipeServer(t *testing.T, test func(*testing.T, *pipeServer, blockdev.Device)) {
	bubble.Test(t, func(t *testing.T) {
		s := &pipeServer{turn: make(chan struct{}, 1), current: make([]byte, 1<<20), durable: make([]byte, 1<<20)}
		t.Cleanup(func() { time.Sleep(time.Hour) }) // lets a delayed request end
		test(t, s, mustOpen(t, "nbd://nowhere.invalid", Options{Dial: s.dial}))
	})
}

func (s *pipeServer) set(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

func (s *pipeServer) cut() {
	s.set(func() { s.down, _ = true, s.conn.Close() })
	synctest.Wait()
}

func (s *pipeServer) comeBack() {
	s.set(func() { s.down = false })
	time.Sleep(connectTimeout)
}

func (s *pipeServer) dial(context.Context, string) (net.Conn, error) {
	s.turn <- struct{}{}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.down {
		<-s.turn
		return nil, errors.New("no route")
	}
	ours, theirs := net.Pipe()
	s.conn, s.current = ours, slices.Clone(s.durable)
	go func(sizeBytes int) {
		const flushFUATrimAndZeroes = 1 | 4 | 8 | 32 | 64
		_, _ = ours.Write([]byte("NBDMAGICIHAVEOPT\x00\x02"))
		_, _ = io.ReadFull(ours, make([]byte, 4+16))
		_, _ = ours.Write(binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(nil, uint64(sizeBytes)), flushFUATrimAndZeroes))
		for s.answer(ours) {
		}
		_ = ours.Close()
		<-s.turn
	}(len(s.durable))
	return theirs, nil
}

func (s *pipeServer) answer(conn net.Conn) bool {
	var h struct {
		Magic          uint32
		Flags, Command uint16
		Cookie, Offset uint64
		Length         uint32
	}
	if binary.Read(conn, binary.BigEndian, &h) != nil {
		return false
	}
	const disconnect, fua = 2, 1
	command, data := nbd.Command(h.Command), make([]byte, h.Length)
	if command == disconnect {
		s.set(func() { s.goodbyes++ })
		return false
	}
	if command == nbd.CommandWrite {
		_, _ = io.ReadFull(conn, data)
	}
	var delay time.Duration
	s.set(func() { delay = s.delay })
	time.Sleep(delay)
	var errno uint32
	var payload []byte
	s.set(func() {
		switch errno = s.errno; {
		case errno != 0, s.down:
		case command == nbd.CommandRead:
			payload = slices.Clone(s.current[h.Offset:][:h.Length])
		case command == nbd.CommandFlush:
			copy(s.durable, s.current)
		default:
			if copy(s.current[h.Offset:], data); h.Flags&fua != 0 {
				copy(s.durable[h.Offset:], data)
			}
		}
	})
	reply := binary.BigEndian.AppendUint32([]byte{0x67, 0x44, 0x66, 0x98}, errno)
	_, err := conn.Write(append(binary.BigEndian.AppendUint64(reply, h.Cookie), payload...))
	return err == nil
}

const pastLabel = 64 << 10

func readOne(device blockdev.Device) error { return blockdev.ReadAt(device, filled(512, 0), pastLabel) }

func TestOutageWithNothingUnflushed(t *testing.T) {
	withPipeServer(t, func(t *testing.T, s *pipeServer, device blockdev.Device) {
		must(t, errors.Join(blockdev.WriteAt(device, filled(512, 1), pastLabel), blockdev.Flush(device)))
		s.set(func() { s.delay = time.Second })
		write, flush := start(device, blockdev.OpWrite, filled(512, 2), pastLabel), start(device, blockdev.OpFlush, nil, 0)
		synctest.Wait()
		s.cut()
		for _, err := range []error{<-write, <-flush, readOne(device), blockdev.Flush(device), blockdev.WriteAt(device, []byte{1}, 1)} {
			wantError(t, err, blockdev.ErrDisconnected)
		}
		time.Sleep(time.Second)
		s.comeBack()
		must(t, blockdev.Flush(device))
		wantBytes(t, device, pastLabel, filled(512, 1))
	})
}

func TestEveryFlushInFlightReportsTheLoss(t *testing.T) {
	withPipeServer(t, func(t *testing.T, s *pipeServer, device blockdev.Device) {
		must(t, blockdev.WriteAt(device, filled(512, 1), pastLabel))
		s.set(func() { s.delay = time.Second })
		first, second := start(device, blockdev.OpFlush, nil, 0), start(device, blockdev.OpFlush, nil, 0)
		synctest.Wait()
		s.cut()
		wantError(t, <-first, blockdev.ErrWritesLost)
		wantError(t, <-second, blockdev.ErrWritesLost)
		wantError(t, blockdev.Flush(device), blockdev.ErrDisconnected)
	})
}

func TestNoReadSucceedsBeforeTheLossIsKnown(t *testing.T) {
	withPipeServer(t, func(t *testing.T, s *pipeServer, device blockdev.Device) {
		must(t, blockdev.WriteAt(device, filled(512, 1), pastLabel))
		s.cut()
		wantError(t, readOne(device), blockdev.ErrWritesLost)
		s.comeBack()
		wantError(t, readOne(device), blockdev.ErrWritesLost)

		flush := make(blockdev.Waiter) // its Done returns only when the test receives
		device.Submit(&blockdev.Request{Op: blockdev.OpFlush, Completion: flush})
		synctest.Wait()
		read := start(device, blockdev.OpRead, filled(512, 0), pastLabel)
		synctest.Wait()
		if len(read) > 0 {
			t.Error("a read ended before the flush")
		}
		wantError(t, <-flush, blockdev.ErrWritesLost)
		must(t, errors.Join(<-read, blockdev.Flush(device)))
	})
}

func TestServerThatShutsDownGetsAGoodbye(t *testing.T) {
	withPipeServer(t, func(t *testing.T, s *pipeServer, device blockdev.Device) {
		s.set(func() { s.errno = uint32(syscall.ESHUTDOWN) })
		wantError(t, blockdev.Flush(device), blockdev.ErrDisconnected)
		synctest.Wait()
		s.set(func() {
			if s.errno = 0; s.goodbyes != 1 {
				t.Errorf("%d goodbyes", s.goodbyes)
			}
		})
		s.comeBack()
		must(t, errors.Join(readOne(device), blockdev.Flush(device)))
	})
}

func TestALinkIsLostOnlyOnceAServerHasHadTimeToRestart(t *testing.T) {
	withPipeServer(t, func(t *testing.T, s *pipeServer, device blockdev.Device) {
		wantState := func(want blockdev.LinkState) {
			t.Helper()
			if got := device.(blockdev.Reconnecting).LinkState(); got != want {
				t.Fatalf("the link's state is %v, want %v", got, want)
			}
		}
		s.cut()
		time.Sleep(serverRestartTime)
		wantState(blockdev.LinkBroken)
		s.comeBack()
		wantState(blockdev.LinkUp)
		s.cut()
		time.Sleep(2 * serverRestartTime)
		wantState(blockdev.LinkLost)
		s.comeBack()
		wantState(blockdev.LinkUp)
	})
}

func TestRemoteGrowthKeepsUnflushedWrites(t *testing.T) {
	withPipeServer(t, func(t *testing.T, s *pipeServer, device blockdev.Device) {
		s.set(func() { s.delay, s.durable = time.Second, make([]byte, 2<<20) })
		before := start(device, blockdev.OpWrite, filled(512, 1), pastLabel)
		during := make(chan error, 1)
		time.AfterFunc(1500*time.Millisecond, func() { during <- blockdev.WriteAt(device, filled(512, 1), pastLabel+512) })
		wantGrowth(t, device, 0, 2<<20)
		must(t, errors.Join(<-before, <-during, blockdev.Flush(device)))
		wantBytes(t, device, pastLabel, filled(1024, 1))
	})
}

func TestRemoteGrowthHidesNoLoss(t *testing.T) {
	withPipeServer(t, func(t *testing.T, s *pipeServer, device blockdev.Device) {
		must(t, blockdev.WriteAt(device, filled(512, 1), pastLabel))
		s.cut()
		s.set(func() { s.durable = make([]byte, 2<<20) })
		s.comeBack()
		_, err := device.(blockdev.Grower).Grow(0)
		wantError(t, err, blockdev.ErrWritesLost)
		wantError(t, blockdev.Flush(device), blockdev.ErrWritesLost)
		wantGrowth(t, device, 0, 2<<20)
	})
}

func TestLabelCoversBothBlocks(t *testing.T) {
	for _, offset := range []int64{0, 4096} {
		withPipeServer(t, func(t *testing.T, s *pipeServer, device blockdev.Device) {
			must(t, errors.Join(writeFUA(device, filled(4096, 1), 0), writeFUA(device, filled(4096, 2), 4096)))
			must(t, blockdev.Do(device, blockdev.Request{Op: blockdev.OpTrim, FUA: true, Offset: offset, Length: 4096}))
			s.cut()
			s.set(func() { s.durable[offset] = 0 }) // as before the write
			s.comeBack()
			wantError(t, readOne(device), blockdev.ErrDisconnected)
			s.set(func() { s.durable[offset] = s.durable[offset+1] })
			s.comeBack()
			must(t, readOne(device))
		})
	}
}

func TestLabelMayHoldAnyVersionThatWasNotDurable(t *testing.T) {
	withPipeServer(t, func(t *testing.T, s *pipeServer, device blockdev.Device) {
		must(t, errors.Join(blockdev.WriteAt(device, filled(512, 1), 4096), blockdev.Flush(device)))
		for value := range byte(2 * maxLabelVersions) {
			must(t, blockdev.WriteAt(device, filled(512, 2+value), 4096))
		}
		s.cut()
		s.comeBack()
		wantError(t, blockdev.Flush(device), blockdev.ErrWritesLost)
		wantBytes(t, device, 4096, filled(512, 1))
	})
}

func TestAFirstReadCanBeGivenTimeToSpinUp(t *testing.T) {
	withPipeServer(t, func(t *testing.T, s *pipeServer, first blockdev.Device) {
		must(t, first.Close())
		s.set(func() { s.delay = 3 * connectTimeout })
		if _, err := Open("nbd://nowhere.invalid", Options{Dial: s.dial}); !errors.Is(err, ErrAbsent) {
			t.Errorf("by default: %v", err)
		}
		time.Sleep(time.Minute)
		mustOpen(t, "nbd://nowhere.invalid", Options{Dial: s.dial, FirstReadTimeout: 3 * connectTimeout})
	})
}
