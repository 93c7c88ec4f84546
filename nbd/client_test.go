package nbd

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/rig/bubble"
)

const everythingOffered = exportHasFlags | exportFlush | exportFUA | exportTrim | exportWriteZeroes | exportCache | exportFastZero

func optionReply(option, kind uint32, data []byte) []byte {
	h := handshake{option: option}
	h.reply(kind, data)
	return h.replies
}

func blockSizes(minimum, maximum uint32) []byte {
	return wire.AppendUint32(wire.AppendUint32(wire.AppendUint32([]byte{0, infoBlockSize}, minimum), minimum), maximum)
}

// serverScript is all that a server says in a handshake with our client, for an export of 1 TiB.
func serverScript(structured bool, flags uint16, sizes []byte) []byte {
	script := []byte("NBDMAGICIHAVEOPT\x00\x03")
	if structured {
		script = slices.Concat(script, optionReply(optionStructuredReply, replyAck, nil),
			optionReply(optionSetMetaContext, replyMetaContext, []byte("\x00\x00\x00\x09"+allocationContext)),
			optionReply(optionSetMetaContext, replyAck, nil))
	} else {
		script = append(script, optionReply(optionStructuredReply, replyUnsupported, nil)...)
	}
	return slices.Concat(script,
		optionReply(optionGo, replyInfo, wire.AppendUint16(wire.AppendUint64([]byte{0, infoExport}, 1<<40), flags)),
		optionReply(optionGo, replyInfo, sizes), optionReply(optionGo, replyAck, nil))
}

// scriptedConn reads its script first, and ignores writes until that is used up.
type scriptedConn struct {
	net.Conn
	script *bytes.Reader
}

func (c scriptedConn) Read(p []byte) (int, error) {
	if c.script.Len() > 0 {
		return c.script.Read(p)
	}
	return c.Conn.Read(p)
}

func (c scriptedConn) Write(p []byte) (int, error) {
	if c.script.Len() > 0 {
		return len(p), nil
	}
	return c.Conn.Write(p)
}

// scriptedServer returns a client, and the peer that plays its server from then on.
func scriptedServer(t testing.TB, script []byte) (*Client, *peer) {
	ours, theirs := net.Pipe()
	client, err := NewClient(t.Context(), scriptedConn{theirs, bytes.NewReader(script)}, "", nil)
	must(t, err)
	t.Cleanup(func() { must(t, client.Close()) })
	return client, newPeer(t, ours)
}

func (p *peer) request() requestHeader {
	p.t.Helper()
	h, err := parseRequestHeader(p.read(requestHeaderBytes))
	must(p.t, err)
	return h
}

func start(client *Client, call *Call) waiter {
	result := make(waiter, 2) // Room to notice a second completion.
	call.Completion = result
	client.Start(call)
	return result
}

// chunk is part of the reply to a client's first request.
func chunk(flags, kind uint16, payload string) []byte {
	return append(appendChunkHeader(nil, flags, kind, 1, len(payload)), payload...)
}

func dataChunk(flags uint16, offset uint64, data string) []byte {
	return append(appendDataChunkHeader(nil, flags, 1, offset, len(data)), data...)
}

func TestClientAssemblesChunksInAnyOrder(t *testing.T) {
	client, server := scriptedServer(t, serverScript(true, everythingOffered, blockSizes(1, 4096)))
	got := []byte("........")
	result := start(client, &Call{Command: CommandRead, Offset: 100, Length: 8, Buffers: [][]byte{got[:3], got[3:]}})
	server.request()
	hole := string(wire.AppendUint32(wire.AppendUint64(nil, 102), 3))
	server.write(slices.Concat(dataChunk(0, 105, "xyz"), dataChunk(0, 100, "ab"), chunk(0, chunkHole, hole), chunk(1, chunkNone, "")))
	must(t, <-result)
	if string(got) != "ab\x00\x00\x00xyz" {
		t.Errorf("read %q", got)
	}
}

func TestClientRejectsHostileReplies(t *testing.T) {
	const status = "\x00\x00\x00\x09"
	for name, c := range map[string]struct {
		command Command
		reply   []byte
	}{
		"bad magic":            {CommandRead, make([]byte, 16)},
		"unknown cookie":       {CommandRead, appendSimpleReply(nil, 2, codeOK)},
		"simple read":          {CommandRead, append(appendSimpleReply(nil, 1, codeOK), "abcd"...)},
		"no data":              {CommandRead, chunk(1, chunkNone, "")},
		"too little":           {CommandRead, dataChunk(1, 100, "abc")},
		"too much":             {CommandRead, dataChunk(1, 100, "abcde")},
		"before the range":     {CommandRead, dataChunk(1, 99, "abcd")},
		"offset wraps":         {CommandRead, dataChunk(1, 1<<64-2, "abcd")},
		"offset 4 GiB on":      {CommandRead, dataChunk(1, 100+1<<32, "abcd")},
		"half of it twice":     {CommandRead, append(dataChunk(0, 100, "ab"), dataChunk(1, 100, "ab")...)},
		"huge hole":            {CommandRead, chunk(1, chunkHole, "\x00\x00\x00\x00\x00\x00\x00\x64\xff\xff\xff\xff")},
		"unknown chunk":        {CommandRead, chunk(1, 77, "")},
		"error of zero":        {CommandRead, chunk(1, chunkError, "\x00\x00\x00\x00\x00\x00")},
		"message overruns":     {CommandRead, chunk(1, chunkError, "\x00\x00\x00\x05\x00\x09")},
		"huge error":           {CommandRead, appendChunkHeader(nil, 1, chunkError, 1, 1<<31)},
		"data for a trim":      {CommandTrim, dataChunk(1, 100, "abcd")},
		"no extents":           {CommandBlockStatus, appendSimpleReply(nil, 1, codeOK)},
		"empty extent":         {CommandBlockStatus, chunk(1, chunkBlockStatus, status+"\x00\x00\x00\x00\x00\x00\x00\x03")},
		"another context":      {CommandBlockStatus, chunk(1, chunkBlockStatus, "\x00\x00\x00\x01\x00\x00\x00\x04\x00\x00\x00\x03")},
		"half of a descriptor": {CommandBlockStatus, chunk(1, chunkBlockStatus, status+"\x00\x00\x00\x04")},
	} {
		t.Run(name, func(t *testing.T) {
			client, server := scriptedServer(t, serverScript(true, everythingOffered, blockSizes(1, 4096)))
			result := start(client, &Call{Command: c.command, Offset: 100, Length: 4, Buffers: [][]byte{make([]byte, 4)}})
			server.request()
			server.write(c.reply)
			if err := <-result; !errors.Is(err, errProtocol) || !errors.Is(err, ErrDisconnected) {
				t.Errorf("got %v", err)
			}
		})
	}
}

func TestServerErrorLeavesTheConnectionAlive(t *testing.T) {
	client, server := scriptedServer(t, serverScript(true, everythingOffered, blockSizes(1, 4096)))
	result := start(client, &Call{Command: CommandFlush})
	server.request()
	server.write(chunk(1, chunkErrorBit+99, "\x00\x00\x00\x1c\x00\x03a\nbextra"))
	if err := <-result; !errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), `"a\nb"`) || client.Err() != nil {
		t.Errorf("got %v, and the client %v", err, client.Err())
	}
}

func TestShutdownLeadsToASoftDisconnect(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		client, server := scriptedServer(t, serverScript(false, everythingOffered, blockSizes(1, 4096)))
		refused, inFlight := start(client, &Call{Command: CommandFlush}), start(client, &Call{Command: CommandFlush})
		first, second := server.request(), server.request()
		server.write(appendSimpleReply(nil, first.cookie, codeShutdown))
		if err := <-refused; !errors.Is(err, syscall.ESHUTDOWN) {
			t.Errorf("the refused call got %v", err)
		}
		later := start(client, &Call{Command: CommandFlush})
		synctest.Wait()
		server.write(appendSimpleReply(nil, second.cookie, codeOK))
		must(t, <-inFlight)
		if h := server.request(); h.command != commandDisconnect {
			t.Errorf("the next request is %+v", h)
		}
		if err := <-later; !errors.Is(err, ErrDisconnected) || !errors.Is(err, syscall.ESHUTDOWN) {
			t.Errorf("a later call got %v", err)
		}
	})
}

func TestEarlyReplyDoesNotReleaseAWritesBuffer(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		const size = 1 << 20
		client, server := scriptedServer(t, serverScript(false, everythingOffered, blockSizes(1, size)))
		result := start(client, &Call{Command: CommandWrite, Length: size, Buffers: [][]byte{make([]byte, size)}})
		server.write(appendSimpleReply(nil, server.request().cookie, codeOK))
		synctest.Wait()
		if len(result) > 0 {
			t.Fatal("the write completed while it was being sent")
		}
		server.read(size)
		must(t, <-result)
	})
}

func TestEndOfConnectionFailsEveryCallOnce(t *testing.T) {
	for name, end := range map[string]func(*Client, *peer){
		"close":   func(client *Client, _ *peer) { _ = client.Close() },
		"abort":   func(client *Client, _ *peer) { client.Abort(context.DeadlineExceeded) },
		"hang-up": func(_ *Client, server *peer) { _ = server.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			bubble.Test(t, func(t *testing.T) {
				client, server := scriptedServer(t, serverScript(false, everythingOffered, blockSizes(1, 512)))
				data := make([]byte, 1024)
				var results []waiter
				for range 2 * maxTransactions { // The server takes only the first.
					results = append(results, start(client, &Call{Command: CommandRead, Length: 1024, Buffers: [][]byte{data}}))
				}
				server.write(append(appendSimpleReply(nil, server.request().cookie, codeOK), "half a reply"...))
				end(client, server)
				<-client.Done()
				clear(data) // The race detector would see a late write.
				results = append(results, start(client, &Call{Command: CommandFlush}))
				synctest.Wait()
				for _, result := range results {
					if err := <-result; !errors.Is(err, ErrDisconnected) || errors.Is(err, io.EOF) || len(result) > 0 {
						t.Fatalf("got %v and %d more", err, len(result))
					}
				}
			})
		})
	}
}

func TestClientSplitsCallsAndSaysGoodbye(t *testing.T) {
	client, server := scriptedServer(t, serverScript(false, everythingOffered, blockSizes(512, 1024)))
	data := randomBytes(2, 2560)
	result := start(client, &Call{Command: CommandWrite, FUA: true, Offset: 512, Length: 2560, Buffers: [][]byte{data[:700], data[700:]}})
	for i, part := range slices.Collect(slices.Chunk(data, 1024)) {
		h := server.request()
		if h.offset != uint64(512+1024*i) || h.flags != flagFUA || !bytes.Equal(server.read(int(h.length)), part) {
			t.Errorf("part %d is %+v", i, h)
		}
	}
	server.write(appendSimpleReply(appendSimpleReply(appendSimpleReply(nil, 3, codeOK), 2, codeIO), 1, codeOK))
	if err := <-result; !errors.Is(err, syscall.EIO) {
		t.Errorf("a failed part gave %v", err)
	}

	// More parts than may be in flight.
	result = start(client, &Call{Command: CommandCache, Length: 3 * maxTransactions * 1024})
	for range 3 * maxTransactions {
		server.write(appendSimpleReply(nil, server.request().cookie, codeOK))
	}
	must(t, <-result)

	go func() { _ = client.Close() }()
	if h := server.request(); h.command != commandDisconnect {
		t.Errorf("the last request is %+v", h)
	}
}

func TestClientSendsNothingThatTheServerRuledOut(t *testing.T) {
	block := [][]byte{make([]byte, 512)}
	for _, c := range []struct {
		flags uint16
		call  Call
		want  error
	}{
		{exportReadOnly, Call{Command: CommandWrite, Length: 512, Buffers: block}, syscall.EPERM},
		{0, Call{Command: CommandWrite, Length: 512, Buffers: block, FUA: true}, syscall.ENOTSUP},
		{0, Call{Command: CommandFlush}, syscall.ENOTSUP},
		{0, Call{Command: CommandTrim, Length: 512}, syscall.ENOTSUP},
		{0, Call{Command: CommandBlockStatus, Length: 512}, syscall.ENOTSUP},
		{0, Call{Command: commandDisconnect}, syscall.ENOTSUP},
		{exportWriteZeroes, Call{Command: CommandWriteZeroes, Length: 512, FastZero: true}, syscall.ENOTSUP},
		{0, Call{Command: CommandRead, Offset: 1, Length: 512, Buffers: block}, syscall.EINVAL},
		{0, Call{Command: CommandRead, Offset: 1 << 40, Length: 512, Buffers: block}, syscall.EINVAL},
		{0, Call{Command: CommandRead, Length: 1024, Buffers: block}, syscall.EINVAL},
		{0, Call{Command: CommandRead}, nil},
	} {
		client, _ := scriptedServer(t, serverScript(false, exportHasFlags|c.flags, blockSizes(512, 4096)))
		if err := client.Do(&c.call); !errors.Is(err, c.want) {
			t.Errorf("%v: got %v, want %v", c.call.Command, err, c.want)
		}
	}
}

func TestReadAtTakesAnyAlignment(t *testing.T) {
	m := newMemory(4096)
	client := startServer(t, "unix", m, ServerConfig{}).client()
	got := make([]byte, 1000)
	if n, err := client.ReadAt(got, 7); n != 1000 || err != nil || !bytes.Equal(got, m.bytes()[7:1007]) {
		t.Errorf("read %d bytes, %v", n, err)
	}
	if n, err := client.ReadAt(got, 4090); n != 6 || !errors.Is(err, io.EOF) || !bytes.Equal(got[:6], m.bytes()[4090:]) {
		t.Errorf("at the end: read %d bytes, %v", n, err)
	}
}

func TestClientRejectsBadHandshakes(t *testing.T) {
	greeting := []byte("NBDMAGICIHAVEOPT\x00\x03")
	plain := slices.Concat(greeting, optionReply(optionStructuredReply, replyUnsupported, nil))
	for want, script := range map[string][]byte{
		"not an NBD server":    []byte("SSH-2.0-OpenSSH_9.2p1\r\n"),
		"oldstyle":             []byte("NBDMAGIC\x00\x00\x42\x02\x81\x86\x12\x53\x00\x00"),
		"did not finish":       greeting[:10],
		"malformed reply":      slices.Concat(greeting, optionReply(optionGo, replyAck, nil)),
		"export's size":        slices.Concat(plain, optionReply(optionGo, replyAck, nil)),
		"no such export":       slices.Concat(plain, optionReply(optionGo, replyUnknown, nil), []byte{0}),
		"more than 256":        slices.Concat(plain, bytes.Repeat(optionReply(optionGo, replyInfo, []byte{9, 9}), 300)),
		"block sizes from 0":   serverScript(false, 1, blockSizes(0, 4096)),
		"block sizes from 300": serverScript(false, 1, blockSizes(300, 4096)),
		"from 512 to 0":        serverScript(false, 1, blockSizes(512, 0)),
	} {
		bubble.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			_, conn := net.Pipe()
			if _, err := NewClient(ctx, scriptedConn{conn, bytes.NewReader(script)}, "", nil); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		})
	}
}
