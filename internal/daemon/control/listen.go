package control

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"ssrd/internal/daemon/unixsocket"
)

// Listen makes the control socket at path or, if that is empty, in the runtime folder.
func Listen(path string) (net.Listener, error) {
	folder, err := Folder()
	if err != nil && path != "" {
		return unixsocket.Listen(path)
	} else if err != nil {
		return nil, err
	}
	removeDeadSockets(folder)
	// Containers that share the folder can have the same process ID.
	entry := filepath.Join(folder, fmt.Sprintf("%d-%s.sock", os.Getpid(), strings.ToLower(rand.Text()[:4])))
	if path == "" {
		return unixsocket.Listen(entry)
	}
	listener, err := unixsocket.Listen(path)
	if err != nil {
		return nil, err
	}
	// Without the link, commands still reach the server with --control.
	if target, err := filepath.Abs(path); err == nil && filepath.Dir(target) != folder && os.Symlink(target, entry) == nil {
		listener = linkedListener{Listener: listener, link: entry}
	}
	return listener, nil
}

type linkedListener struct {
	net.Listener
	link string
}

func (l linkedListener) Close() error {
	_ = os.Remove(l.link)
	return l.Listener.Close()
}

// removeDeadSockets removes what killed servers left in the runtime folder.
func removeDeadSockets(folder string) {
	for _, path := range socketsIn(folder) {
		if _, err := os.Readlink(path); err != nil {
			unixsocket.RemoveIfStale(path)
		} else if !isLive(path) {
			_ = os.Remove(path)
		}
	}
}

// isLive reports whether a server listens at path, even one too busy to accept.
func isLive(path string) bool {
	connection, err := unixsocket.Dial(context.Background(), path)
	if err == nil {
		_ = connection.Close()
	}
	return !errors.Is(err, syscall.ECONNREFUSED) && !errors.Is(err, fs.ErrNotExist)
}
