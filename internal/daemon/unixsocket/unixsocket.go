// Package unixsocket makes Unix sockets that only their owner can reach, and
// clears away those that a killed process left behind.
package unixsocket

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// maxPathBytes is the room in struct sockaddr_un, less the closing NUL.
const maxPathBytes = 107

// Listen makes a socket that has mode 0600 from its first moment. It replaces a
// stale socket, and refuses a live one or any other kind of file.
func Listen(path string) (net.Listener, error) {
	address, err := addressOf(path)
	if err != nil {
		return nil, err
	}
	defer lockFolder(filepath.Dir(address))()
	if err := removeStale(address); err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: restrictToOwner}
	inner, err := config.Listen(context.Background(), "unix", address)
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return nil, fmt.Errorf("cannot make the socket %s: %w; choose a folder that exists and that you can write to", path, errno)
	} else if err != nil {
		return nil, err
	}
	inner.(*net.UnixListener).SetUnlinkOnClose(false)
	made, err := os.Lstat(address)
	if err != nil {
		return nil, errors.Join(err, inner.Close())
	}
	return &listener{Listener: inner, made: made}, nil
}

// Dial connects to the socket at path.
func Dial(ctx context.Context, path string) (net.Conn, error) {
	address, err := addressOf(path)
	if err != nil {
		return nil, err
	}
	return new(net.Dialer).DialContext(ctx, "unix", address)
}

// RemoveIfStale removes a socket that nobody listens on, and nothing else.
func RemoveIfStale(path string) {
	defer lockFolder(filepath.Dir(path))()
	_ = removeStale(path)
}

// addressOf never returns a name that begins with @: Go would take that for an
// abstract socket, which has no mode and is open to every user.
func addressOf(path string) (string, error) {
	if absolute, err := filepath.Abs(path); err == nil && len(absolute) <= maxPathBytes {
		return absolute, nil
	}
	if relative := "./" + path; !filepath.IsAbs(path) && len(relative) <= maxPathBytes {
		return relative, nil
	}
	return "", fmt.Errorf("the socket path %s is longer than the %d bytes that Linux allows; choose a shorter one", path, maxPathBytes)
}

// restrictToOwner runs before bind, which gives the file the socket's own mode.
// A umask would do too, but it is shared by every thread.
func restrictToOwner(_, _ string, socket syscall.RawConn) error {
	var chmodErr error
	err := socket.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
	return errors.Join(err, chmodErr)
}

func removeStale(path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return fmt.Errorf("%s exists and is not a socket; choose another path", path)
	}
	connection, err := Dial(context.Background(), path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err == nil {
		_ = connection.Close()
	} else if !errors.Is(err, syscall.EAGAIN) { // that is a listener too busy to accept
		return fmt.Errorf("cannot tell whether anything listens on %s: %w", path, err)
	}
	return fmt.Errorf("the socket %s is in use; stop the program that listens there, or choose another path", path)
}

// lockFolder keeps another ssrd from taking our socket for stale between bind
// and listen. Anyone can lock a folder such as /tmp, so it waits only briefly.
func lockFolder(path string) (unlock func()) {
	folder, err := os.Open(path)
	if err != nil {
		return func() {}
	}
	for range 100 {
		if err := unix.Flock(int(folder.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return func() { _ = folder.Close() }
}

type listener struct {
	net.Listener
	made   fs.FileInfo
	remove sync.Once
}

// Close removes the socket's file, unless another has taken its place.
func (l *listener) Close() error {
	l.remove.Do(func() {
		path := l.Addr().String()
		if now, err := os.Lstat(path); err == nil && os.SameFile(now, l.made) {
			_ = os.Remove(path)
		}
	})
	return l.Listener.Close()
}
