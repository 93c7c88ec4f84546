package launch

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"
)

// CPUDuring returns the user and system time that the server took while work ran.
func (s *Server) CPUDuring(work func() error) (time.Duration, error) {
	before, beforeErr := s.cpuTime()
	workErr := work()
	after, afterErr := s.cpuTime()
	return after - before, errors.Join(beforeErr, workErr, afterErr)
}

func (s *Server) cpuTime() (time.Duration, error) {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", s.process.Pid))
	if err != nil {
		return 0, err
	}
	const utimeField, tick = 11, 10 * time.Millisecond // counted after the program's name
	fields := strings.Fields(string(stat[bytes.LastIndexByte(stat, ')')+1:]))
	var userTicks, systemTicks int64
	_, err = fmt.Sscan(fields[utimeField]+" "+fields[utimeField+1], &userTicks, &systemTicks)
	return time.Duration(userTicks+systemTicks) * tick, err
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
