package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"ssrd/nbd"
)

// server is a process that serves NBD on a Unix socket.
type server struct {
	socket string
	cmd    *exec.Cmd
	output bytes.Buffer
	exited chan struct{}
}

func (s *server) uri() string { return "nbd+unix:///?socket=" + s.socket }

// rig is the servers and files of one measurement.
type rig struct {
	*bench
	servers []*server
	files   []string
}

// withRig makes a contender that leaves nothing behind.
func (b *bench) withRig(name string, measure func(*rig) ([]float64, error)) contender {
	return contender{name, func() ([]float64, error) {
		r := &rig{bench: b}
		values, err := measure(r)
		for i := len(r.servers) - 1; i >= 0; i-- {
			_ = r.servers[i].cmd.Process.Signal(syscall.SIGTERM) // it may have exited
			<-r.servers[i].exited
		}
		for _, file := range r.files {
			if removeErr := os.Remove(file); !errors.Is(removeErr, os.ErrNotExist) {
				err = errors.Join(err, removeErr)
			}
		}
		return values, err
	}}
}

// temporary returns a new path in folder, which is removed with the rig.
func (r *rig) temporary(folder string) string {
	r.files = append(r.files, filepath.Join(folder, strconv.Itoa(len(r.files))))
	return r.files[len(r.files)-1]
}

func makeSparse(path string, sizeBytes int64) error {
	return errors.Join(os.WriteFile(path, nil, 0o600), os.Truncate(path, sizeBytes))
}

// start runs a program with socketFlag and a socket first among its arguments, and
// waits until it answers.
func (r *rig) start(program []string, socketFlag string, args ...string) (*server, error) {
	s := &server{socket: r.temporary(r.sockets), exited: make(chan struct{})}
	s.cmd = exec.Command(program[0], append(append(program[1:], socketFlag, s.socket), args...)...)
	s.cmd.Env = append(os.Environ(), "TMPDIR="+r.scratch)
	s.cmd.Stdout, s.cmd.Stderr = &s.output, &s.output
	if err := s.cmd.Start(); err != nil {
		return nil, err
	}
	r.servers = append(r.servers, s)
	go func() {
		_ = s.cmd.Wait() // only an early exit matters, and its output says why
		close(s.exited)
	}()
	for {
		if client, err := nbd.Dial(r.ctx, s.uri()); err == nil {
			return s, client.Close()
		}
		select {
		case <-s.exited:
			return nil, fmt.Errorf("%s exited: %s", program[0], &s.output)
		case <-r.ctx.Done():
			return nil, r.ctx.Err()
		case <-time.After(5 * time.Millisecond):
		}
	}
}

func (r *rig) startSSRD(disks []string, args ...string) (*server, error) {
	return r.start([]string{r.ssrd, "serve", "--assume-clean", "--control", r.temporary(r.sockets), "--disks", strings.Join(disks, ",")}, "--socket", args...)
}

func (r *rig) startNBDKit(args ...string) (*server, error) {
	return r.start([]string{"nbdkit", "--foreground", "--exit-with-parent"}, "--unix", args...)
}

// cpuTime is the user and system time of all the server's threads so far.
func (s *server) cpuTime() (time.Duration, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", s.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	const utimeField, tick = 11, 10 * time.Millisecond // counted after the program's name
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	var user, system time.Duration
	_, err = fmt.Sscan(fields[utimeField]+" "+fields[utimeField+1], &user, &system)
	return (user + system) * tick, err
}

// cpuDuring returns the server's CPU time, in microseconds, while work ran.
func (s *server) cpuDuring(work func() error) (float64, error) {
	before, beforeErr := s.cpuTime()
	workErr := work()
	after, afterErr := s.cpuTime()
	return float64((after - before).Microseconds()), errors.Join(beforeErr, workErr, afterErr)
}

func (s *server) peakResidentMiB() (float64, error) {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	if err != nil {
		return 0, err
	}
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	var kib float64
	_, err = fmt.Sscan(rest, &kib)
	return kib / 1024, err
}
