package server

import "errors"

// Grow enlarges the volume, and then the cache, the export and the kernel device. Those
// follow even if the volume refuses, so that a second call finishes what a first left undone.
func (s *server) Grow(sizeBytes int64) error {
	s.growing.Lock()
	defer s.growing.Unlock()
	err := s.array.Volume().Grow(sizeBytes)
	sizeBytes = s.array.RefreshSize()
	s.monitor.checkSpares()
	err = errors.Join(err, s.nbd.Grow(sizeBytes))
	if s.device != nil {
		err = errors.Join(err, s.device.Grow(sizeBytes))
	}
	return err
}
