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

	"ssrd/benchmarks/internal/fio"
	"ssrd/internal/rig/testtool"
	"ssrd/nbd"
)

// stopTime is how long a server has to stop before it is killed. nbdkit would wait
// for ever on a client that has stalled.
const stopTime = 20 * time.Second

// Group is some servers, and a folder in memory for their sockets and sparse files.
type Group struct {
	// Environment is added to that of servers started from now on.
	Environment []string

	ctx     context.Context
	folder  string
	paths   int
	servers []*Server
	// cleanUps end guests, and the servers that run in this process.
	cleanUps []func() error
}

// With calls measure, then stops what it started and removes its files.
func With(ctx context.Context, measure func(*Group) error) error {
	folder, err := os.MkdirTemp("/dev/shm", "ssrd")
	if err != nil {
		if folder, err = os.MkdirTemp("", "ssrd"); err != nil {
			return err
		}
	}
	g := &Group{ctx: ctx, folder: folder}
	err = measure(g)
	for _, s := range slices.Backward(g.servers) {
		s.Stop()
	}
	for _, stop := range g.cleanUps {
		err = errors.Join(err, stop())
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
	return path, MakeSparse(path, sizeBytes)
}

// MakeSparse makes a file of zeros that outlives the group.
func MakeSparse(path string, sizeBytes int64) error {
	return errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, sizeBytes))
}

// Binary returns path, or if that is empty, ssrd as built from this checkout.
func Binary(ctx context.Context, path string) (binary string, remove func(), err error) {
	if path != "" {
		return path, func() {}, nil
	}
	folder, err := os.MkdirTemp("", "ssrd")
	if err != nil {
		return "", func() {}, err
	}
	binary = filepath.Join(folder, "ssrd")
	return binary, func() { _ = os.RemoveAll(folder) }, testtool.BuildSSRD(ctx, binary)
}

// SSRD serves an array, which is made if the disks are blank.
func (g *Group) SSRD(binary string, disks []string, args ...string) (*Server, error) {
	control := g.Path()
	s, err := g.Start([]string{binary, "serve", "--assume-clean", "--control", control, "--disks", strings.Join(disks, ",")}, "--socket", args...)
	if err == nil {
		s.Control = control
	}
	return s, err
}

// NBDKit serves a plugin.
func (g *Group) NBDKit(args ...string) (*Server, error) {
	return g.Start([]string{"nbdkit", "--foreground", "--exit-with-parent"}, "--unix", args...)
}

// Start runs a program with socketFlag and a socket before args, and waits until it answers.
func (g *Group) Start(program []string, socketFlag string, args ...string) (*Server, error) {
	s := &Server{Socket: g.Path(), group: g, exited: make(chan struct{})}
	var output bytes.Buffer
	command := exec.Command(program[0], slices.Concat(program[1:], []string{socketFlag, s.Socket}, args)...)
	command.Stdout, command.Stderr, command.Env = &output, &output, append(os.Environ(), g.Environment...)
	if err := command.Start(); err != nil {
		return nil, err
	}
	s.process = command.Process
	g.servers = append(g.servers, s)
	go func() {
		_ = command.Wait() // Only an early exit matters, and its output says why.
		close(s.exited)
	}()
	for {
		if client, err := nbd.Dial(g.ctx, s.URI()); err == nil {
			return s, client.Close()
		}
		select {
		case <-s.exited:
			return nil, fmt.Errorf("%s exited: %s", program[0], &output)
		case <-g.ctx.Done():
			return nil, g.ctx.Err()
		case <-time.After(5 * time.Millisecond):
		}
	}
}

// Server is a process that listens on a Unix socket.
type Server struct {
	Socket  string
	Control string // the control socket, if it is ssrd
	group   *Group
	process *os.Process
	exited  chan struct{}
}

// URI names the server's export.
func (s *Server) URI() string { return "nbd+unix:///?socket=" + s.Socket }

// Stop ends the server, and waits for that. It may be called again.
func (s *Server) Stop() {
	_ = s.process.Signal(syscall.SIGTERM) // It may have exited.
	defer time.AfterFunc(stopTime, func() { _ = s.process.Kill() }).Stop()
	<-s.exited
}

// Fio runs jobs, given as fio's own options, on the server's export.
func (s *Server) Fio(jobs string) (fio.Result, error) { return s.group.Fio(s.URI(), jobs) }

// Fio is the same for any NBD export.
func (g *Group) Fio(uri, jobs string) (fio.Result, error) {
	return fio.Run(g.ctx, g.Path(), "--ioengine=nbd --uri="+uri+" "+jobs)
}
