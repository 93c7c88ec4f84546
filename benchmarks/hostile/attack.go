package main

import (
	"encoding/binary"
	"errors"
	"io"
	"net"
	"os"
	"sync"
	"time"

	"ssrd/nbd"
)

// attack is what each hostile client sends before it falls silent. None reads a reply.
type attack struct {
	name         string
	command      nbd.Command
	requests     int
	lengthBytes  int
	payloadBytes int
	// withPeer is set where nbdkit, which has a buffer for each request, needs
	// no more than one of the largest for each client.
	withPeer bool
}

var attacks = []attack{
	{name: "none", withPeer: true},
	{"read", nbd.CommandRead, 1, nbd.MaxPayloadBytes, 0, true},
	{"half-write", nbd.CommandWrite, 1, nbd.MaxPayloadBytes, nbd.MaxPayloadBytes / 2, true},
	{"many-reads", nbd.CommandRead, 64, nbd.MaxPayloadBytes, 0, false},
	{"small-reads", nbd.CommandRead, 1000, 64 << 10, 0, false},
}

// sendTime ends the sending of a client that the server has stopped reading.
const sendTime = 5 * time.Second

// launch returns when every client has sent what the server would take.
func (a attack) launch(socket string, clients int, sizeBytes int64) (hangUp func(), err error) {
	conns, errs := make([]net.Conn, clients), make([]error, clients)
	payload := make([]byte, a.payloadBytes)
	var group sync.WaitGroup
	for i := range clients {
		if conns[i], errs[i] = connect(socket); errs[i] == nil {
			group.Go(func() { errs[i] = a.send(conns[i], i, sizeBytes, payload) })
		}
	}
	group.Wait()
	return func() {
		for _, conn := range conns {
			if conn != nil {
				_ = conn.Close()
			}
		}
	}, errors.Join(errs...)
}

// connect makes the shortest handshake: fixed newstyle, no padding, EXPORT_NAME "".
func connect(socket string) (net.Conn, error) {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return nil, err
	}
	const greetingBytes, exportBytes = 18, 10
	_, writeErr := io.WriteString(conn, "\x00\x00\x00\x03IHAVEOPT\x00\x00\x00\x01\x00\x00\x00\x00")
	_, readErr := io.ReadFull(conn, make([]byte, greetingBytes+exportBytes))
	return conn, errors.Join(writeErr, readErr)
}

// send keeps off the first payload's worth of the export, which is the honest client's.
func (a attack) send(conn net.Conn, client int, sizeBytes int64, payload []byte) error {
	const requestMagic = 0x25609513
	var headers []byte
	for i := range a.requests {
		place := int64(client*a.requests+i) * int64(a.lengthBytes)
		headers = binary.BigEndian.AppendUint32(headers, requestMagic)
		headers = binary.BigEndian.AppendUint32(headers, uint32(a.command))
		headers = binary.BigEndian.AppendUint64(headers, uint64(i))
		headers = binary.BigEndian.AppendUint64(headers, uint64(nbd.MaxPayloadBytes+place%(sizeBytes-nbd.MaxPayloadBytes)))
		headers = binary.BigEndian.AppendUint32(headers, uint32(a.lengthBytes))
	}
	if err := conn.SetWriteDeadline(time.Now().Add(sendTime)); err != nil {
		return err
	}
	message := net.Buffers{headers, payload}
	if _, err := message.WriteTo(conn); !errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	return nil
}
