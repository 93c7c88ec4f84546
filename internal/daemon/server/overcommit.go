package server

import (
	"fmt"
	"path/filepath"

	"golang.org/x/sys/unix"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
)

// CheckGrow warns of each file system that could not hold its member files once a volume of that size is full.
func (s *server) CheckGrow(sizeBytes int64) (warnings []string) {
	volume := s.array.Volume()
	return overcommitted(disksInService(volume.Status()), sizeBytes/int64(volume.Geometry().Columns))
}

func overcommitted(members []string, memberBytes int64) (warnings []string) {
	const statBlockBytes = 512
	var devices []uint64
	first, neededBytes := map[uint64]string{}, map[uint64]float64{} // the sum can exceed an int64
	for _, path := range members {
		var stat unix.Stat_t
		if unix.Stat(path, &stat) != nil || stat.Mode&unix.S_IFMT != unix.S_IFREG {
			continue
		}
		if first[stat.Dev] == "" {
			first[stat.Dev], devices = path, append(devices, stat.Dev)
		}
		neededBytes[stat.Dev] += float64(max(memberBytes-stat.Blocks*statBlockBytes, 0))
	}
	for _, device := range devices {
		var fs unix.Statfs_t
		if unix.Statfs(first[device], &fs) != nil {
			continue
		}
		if freeBytes := int64(fs.Bavail) * fs.Bsize; neededBytes[device] > float64(freeBytes) {
			folder, _ := filepath.Abs(filepath.Dir(first[device]))
			warnings = append(warnings, fmt.Sprintf("the member files in %s would need up to %s more, and their file system has %s free; writes fail once it is full",
				printable.Text(folder), bytesize.Format(int64(min(neededBytes[device], 1<<62))), bytesize.Format(freeBytes)))
		}
	}
	return warnings
}
