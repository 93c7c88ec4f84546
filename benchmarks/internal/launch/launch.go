// Package launch runs the NBD servers of one measurement.
package launch

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"ssrd/nbd"
)

// Group is some servers and a folder for their files.
type Group struct {
	folder  string
	paths   int
	servers []*Server
}

// Server is a process that listens on a Unix socket.
type Server struct {
	Socket  string
	process *os.Process
	exited  chan struct{}
}

// URI names the server's export.
func (s *Server) URI() string { return "nbd+unix:///?socket=" + s.Socket }

// With calls measure, then stops what it started and removes its files.
func With(measure func(*Group) error) error {
	folder, err := os.MkdirTemp("", "ssrd")
	if err != nil {
		return err
	}
	g := &Group{folder: folder}
	err = measure(g)
	for _, s := range slices.Backward(g.servers) {
		_ = s.process.Signal(syscall.SIGTERM) // It may have exited.
		<-s.exited
	}
	return errors.Join(err, os.RemoveAll(folder))
}

// Path returns a name that is not yet taken.
func (g *Group) Path() string {
	g.paths++
	return filepath.Join(g.folder, strconv.Itoa(g.paths))
}

// SparseFile makes a file of zeros.
func (g *Group) SparseFile(sizeBytes int64) (string, error) {
	path := g.Path()
	return path, errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, sizeBytes))
}

// SSRD serves a new array.
func (g *Group) SSRD(ctx context.Context, binary string, disks []string, args ...string) (*Server, error) {
	socket := g.Path()
	common := []string{"serve", "--assume-clean", "--socket", socket, "--control", g.Path(), "--disks", strings.Join(disks, ",")}
	return g.start(ctx, socket, exec.Command(binary, append(common, args...)...))
}

// NBDKit serves a plugin.
func (g *Group) NBDKit(ctx context.Context, args ...string) (*Server, error) {
	socket := g.Path()
	return g.start(ctx, socket, exec.Command("nbdkit", append([]string{"--foreground", "--exit-with-parent", "--unix", socket}, args...)...))
}

func (g *Group) start(ctx context.Context, socket string, command *exec.Cmd) (*Server, error) {
	var output bytes.Buffer
	command.Stdout, command.Stderr = &output, &output
	if err := command.Start(); err != nil {
		return nil, err
	}
	s := &Server{Socket: socket, process: command.Process, exited: make(chan struct{})}
	g.servers = append(g.servers, s)
	go func() {
		_ = command.Wait() // Only an early exit matters, and its output says why.
		close(s.exited)
	}()
	for {
		if client, err := nbd.Dial(ctx, s.URI()); err == nil {
			return s, client.Close()
		}
		select {
		case <-s.exited:
			return nil, fmt.Errorf("%s exited: %s", command.Path, &output)
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(10 * time.Millisecond):
		}
	}
}

// PeakResidentBytes is the most memory that the server has had at any moment.
func (s *Server) PeakResidentBytes() (int64, error) {
	return procBytes(fmt.Sprintf("/proc/%d/status", s.process.Pid), "VmHWM:")
}

// AvailableBytes is how much more memory the machine can give.
func AvailableBytes() (int64, error) { return procBytes("/proc/meminfo", "MemAvailable:") }

func procBytes(path, key string) (int64, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(content), key)
	var kib int64
	if _, err := fmt.Sscan(rest, &kib); err != nil {
		return 0, fmt.Errorf("no %s in %s: %w", key, path, err)
	}
	return kib << 10, nil
}
