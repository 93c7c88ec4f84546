package server

import (
	"context"
	"errors"
	"fmt"
)

// Grow enlarges the volume, and then what lies on it. That follows even if the volume refuses, so that a
// second call finishes what a first left undone.
func (s *server) Grow(sizeBytes int64) error {
	return errors.Join(s.array.Volume().Grow(sizeBytes), s.passOnSize())
}

// passOnSize gives the volume's size to the cache, the export and the kernel device.
func (s *server) passOnSize() error {
	s.growing.Lock()
	defer s.growing.Unlock()
	sizeBytes := s.array.RefreshSize()
	s.monitor.checkSpares()
	err := s.nbd.Grow(sizeBytes)
	if s.device != nil {
		err = errors.Join(err, s.device.Grow(sizeBytes, s.array.Volume().Geometry().Columns))
	}
	return err
}

// followSize passes on the size that a restripe ends with, until ctx ends.
func (s *server) followSize(ctx context.Context) {
	knownBytes := s.export.SizeBytes
	every(ctx, lookInterval, func() {
		if sizeBytes := s.array.Volume().Geometry().SizeBytes; sizeBytes != knownBytes {
			knownBytes = sizeBytes
			if err := s.passOnSize(); err != nil {
				s.logger.Error("the volume has grown, but not all that lies on it", "error", err, "remedy", fmt.Sprintf("ssrd grow --size %d", sizeBytes))
			}
		}
	})
}
