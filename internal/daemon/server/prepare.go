package server

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"runtime/pprof"

	"ssrd/internal/daemon/control"
	"ssrd/internal/study/record"
	"ssrd/nbd"
)

// prepare does all that can be refused without opening a disk for writing.
func (s *server) prepare() error {
	return inTurn(s.checkSettings, s.checkAttach, s.checkSocketGroup, s.listenForClients,
		s.listenForControl, s.listenForMetrics, s.startProfile, s.startRecording)
}

// checkSettings has the first steps of both a start and Check.
func (s *server) checkSettings() error {
	return inTurn(s.limitForce, s.checkName, s.checkSize, s.checkMemory, s.loadTLS)
}

// inTurn stops at the first step that fails.
func inTurn(steps ...func() error) error {
	for _, step := range steps {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) checkMemory() error { return s.options.CheckMemory(s.volumeConfig) }

// checkName asks a server that never listens, since the real one needs the volume's size.
func (s *server) checkName() error {
	trial, err := nbd.NewServer(nil, nbd.ServerConfig{Name: s.settings.Name, SizeBytes: 1})
	if err != nil {
		return err
	}
	return trial.Shutdown(context.Background())
}

// checkSize catches a forgotten unit. A small size in whole sectors may be meant, and an
// array that already has such a size must still start.
func (s *server) checkSize() error {
	const blockBytes, sectorBytes, plausibleBytes = 4096, 512, 1 << 20
	size := int64(s.settings.Size)
	if size == 0 || size >= plausibleBytes {
		return nil
	}
	if preview, err := s.preview(); err != nil || preview.Exists {
		return err
	}
	if size < blockBytes || size%sectorBytes != 0 {
		return fmt.Errorf("--size %d means %[1]d bytes; add a unit, as in %[1]dM or %[1]dG", size)
	}
	s.logger.Warn("the new volume is under 1 MiB; --size is in bytes unless it has a unit", "size_bytes", size)
	return nil
}

func (s *server) listenForControl() (err error) {
	if s.controlListener, err = control.Listen(s.settings.Control); err != nil {
		return fmt.Errorf("--control: %w", err)
	}
	s.atExit(func() { _ = s.controlListener.Close() })
	return nil
}

func (s *server) listenForMetrics() error {
	if s.settings.Metrics == "" {
		return nil
	}
	address, err := resolveTCP(s.settings.Metrics, "")
	if err != nil {
		return fmt.Errorf("--metrics: %w", err)
	}
	listener, err := listenTCP(address)
	if err != nil {
		return fmt.Errorf("%w; choose another address with --metrics", err)
	}
	s.metricsListener = listener
	s.atExit(func() { _ = listener.Close() })
	return nil
}

func (s *server) startProfile() error {
	if s.settings.CPUProfile == "" {
		return nil
	}
	file, err := os.OpenFile(s.settings.CPUProfile, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return fmt.Errorf("--cpu-profile needs a new file: %w", err)
	}
	s.atExit(func() {
		pprof.StopCPUProfile()
		_ = file.Close()
	})
	return pprof.StartCPUProfile(file)
}

func (s *server) startRecording() (err error) {
	path := s.settings.Record
	if path == "" {
		return nil
	}
	_, err = os.Lstat(path)
	isNew := errors.Is(err, fs.ErrNotExist)
	if s.recorder, err = record.Create(path, s.logger); err != nil {
		return err
	}
	s.atExit(func() {
		if err := s.recorder.Close(); err != nil {
			s.logger.Warn("the recording is incomplete", "path", path, "error", err)
		}
		// After a refused start the log's header would get the next start refused too.
		if !s.served && isNew {
			_ = os.Remove(path)
		} else if !s.served {
			_ = os.Truncate(path, 0)
		}
	})
	return nil
}
