package server

import (
	"errors"
	"os"
	"slices"

	"github.com/coreos/go-systemd/v22/activation"
	"golang.org/x/sys/unix"
)

const kernelSocketName = "kernel"

// keepInSystemd has systemd hold one of the kernel's sockets open, should the server be killed. It lets go once
// the socket is shut. A unit without FileDescriptorStoreMax keeps nothing.
func (s *server) keepInSystemd(socket int) {
	if !isUnderSystemd() {
		return
	}
	sender, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err == nil {
		err = errors.Join(unix.Sendmsg(sender, []byte("FDSTORE=1\nFDNAME="+kernelSocketName), unix.UnixRights(socket),
			&unix.SockaddrUnix{Name: os.Getenv("NOTIFY_SOCKET")}, 0), unix.Close(sender))
	}
	if err != nil {
		s.logger.Warn("systemd does not keep the device's socket, so a kill may fail a write", "error", err)
	}
}

// keptBySystemd returns those of a server that has died.
func keptBySystemd() []*os.File {
	return slices.DeleteFunc(activation.Files(true), func(file *os.File) bool { return file.Name() != kernelSocketName })
}
