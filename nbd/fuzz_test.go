package nbd

import (
	"bytes"
	"io"
	"net"
	"slices"
	"testing"
)

// recordedConn plays input back, and keeps what is written to it.
type recordedConn struct {
	net.Conn
	input  io.Reader
	output bytes.Buffer
}

func newRecordedConn(input []byte) *recordedConn {
	conn, _ := net.Pipe()
	return &recordedConn{Conn: conn, input: bytes.NewReader(input)}
}

func (c *recordedConn) Read(p []byte) (int, error)  { return c.input.Read(p) }
func (c *recordedConn) Write(p []byte) (int, error) { return c.output.Write(p) }

func FuzzHandshake(f *testing.F) {
	flags := []byte{0, 0, 0, 3}
	f.Add(slices.Concat(flags, encodeOption(optionExportName, []byte("vol"))))
	f.Add(slices.Concat(flags, encodeOption(optionList, nil), encodeOption(optionStartTLS, nil), encodeOption(optionAbort, nil)))
	f.Add(slices.Concat(flags, encodeOption(optionStructuredReply, nil), encodeOption(optionListMetaContext, contextQuery("", "base:")),
		encodeOption(optionSetMetaContext, contextQuery("vol", allocationContext)), encodeOption(optionGo, infoQuery("vol", 1, 3))))
	f.Fuzz(func(t *testing.T, input []byte) {
		h := handshake{config: &ServerConfig{Name: "vol", SizeBytes: 4096}, conn: newRecordedConn(input)}
		err := h.run()
		if (err == nil) != h.finished || h.agreed.allocation && !h.agreed.structured {
			t.Errorf("got %v, finished %v, agreed %+v", err, h.finished, h.agreed)
		}
	})
}

// The backend panics on a request that is out of range.
func FuzzRequests(f *testing.F) {
	const size = 256 << 10
	var all []byte
	for command := range Command(9) {
		one := requestHeader{command: command, offset: 512, length: 3}.appendTo(nil)
		if command == CommandWrite {
			one = append(one, "abc"...)
		}
		f.Add(one, true)
		if command != commandDisconnect {
			all = append(all, one...)
		}
	}
	f.Add(requestHeader{command: CommandRead, length: size}.appendTo(all), false)
	f.Fuzz(func(t *testing.T, input []byte, structured bool) {
		server, err := NewServer(&memory{data: make([]byte, size)}, ServerConfig{SizeBytes: size, Limits: Limits{PoolBytes: size / 2}})
		must(t, err)
		conn := newRecordedConn(input)
		c, err := server.addConnection(conn, false)
		must(t, err)
		c.agreed = agreement{structured: structured, allocation: structured}
		_ = c.transmit(conn)
		server.removeConnection(c)
		if lent := server.Stats().PoolBytes; lent != 0 {
			t.Errorf("%d bytes were not returned", lent)
		}
		must(t, server.Shutdown(t.Context()))
		checkEachRequestWasAnswered(t, input, &peer{newRecordedConn(conn.output.Bytes()), t})
	})
}

// checkEachRequestWasAnswered relies on a backend that answers in order.
func checkEachRequestWasAnswered(t *testing.T, input []byte, replies *peer) {
	for len(input) >= requestHeaderBytes {
		h, err := parseRequestHeader(input)
		input = input[requestHeaderBytes:]
		if err != nil || h.command == commandDisconnect || h.command == CommandWrite && int(h.length) > len(input) {
			break
		}
		readBytes := 0
		switch h.command {
		case CommandRead:
			readBytes = int(h.length)
		case CommandWrite:
			input = input[h.length:]
		}
		if r := replies.receive(readBytes); r.cookie != h.cookie {
			t.Fatalf("the reply to %+v has cookie %d", h, r.cookie)
		}
	}
	replies.expectHangUp()
}

func FuzzClientHandshake(f *testing.F) {
	f.Add(serverScript(true, everythingOffered, blockSizes(512, 4096)))
	f.Add(append([]byte("NBDMAGICIHAVEOPT\x00\x00"), make([]byte, 134)...))
	f.Fuzz(func(t *testing.T, input []byte) {
		n := negotiation{conn: newRecordedConn(input)}
		if n.run(nil) != nil {
			return
		}
		if i := n.info; i.SizeBytes < 0 || i.MinBlockBytes < 1 || i.MaxPayloadBytes < 1 || i.MaxPayloadBytes > MaxPayloadBytes || i.MaxPayloadBytes%i.MinBlockBytes != 0 {
			t.Errorf("accepted %+v", i)
		}
	})
}

func FuzzClientReplies(f *testing.F) {
	f.Add(slices.Concat(dataChunk(0, 102, "cd"), dataChunk(1, 100, "ab")), true)
	f.Add(chunk(1, chunkError, "\x00\x00\x00\x05\x00\x01a"), true)
	f.Add(chunk(1, chunkBlockStatus, "\x00\x00\x00\x09\x00\x00\x00\x08\x00\x00\x00\x03"), false)
	f.Fuzz(func(t *testing.T, input []byte, read bool) {
		client, server := scriptedServer(t, serverScript(true, everythingOffered, blockSizes(1, 4096)))
		buffer := []byte("<....>")
		call := Call{Command: CommandBlockStatus, Offset: 100, Length: 4}
		if read {
			call.Command, call.Buffers = CommandRead, [][]byte{buffer[1:5]}
		}
		result := start(client, &call)
		server.request()
		_, _ = server.Write(input)
		must(t, server.Close())
		<-client.Done()
		var mappedBytes int64
		for _, extent := range call.Extents {
			mappedBytes += extent.Length
		}
		if len(result) != 1 || buffer[0] != '<' || buffer[5] != '>' || mappedBytes > 4 {
			t.Errorf("%d completions, buffer %q, extents %+v", len(result), buffer, call.Extents)
		}
	})
}
