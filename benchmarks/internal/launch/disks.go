package launch

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"ssrd/benchmarks/modeldisk"
)

// Model is how fast a model disk is.
type Model struct{ SeekMicroseconds, LatencyMicroseconds, MegabytesPerSecond int }

// HardDisk is a disk of 7,200 turns a minute.
func HardDisk() Model { return Model{SeekMicroseconds: 8000, MegabytesPerSecond: 200} }

// NetworkVolume never seeks, but each reply takes a while.
func NetworkVolume() Model { return Model{LatencyMicroseconds: 1000, MegabytesPerSecond: 250} }

// Slowed runs factor times slower.
func (m Model) Slowed(factor int) Model {
	return Model{m.SeekMicroseconds * factor, m.LatencyMicroseconds * factor, m.MegabytesPerSecond / factor}
}

// NBDKitArgs make nbdkit serve a file at the model's pace.
func (m Model) NBDKitArgs(plugin, file string) []string {
	return []string{
		"--threads=32", plugin, "file=" + file,
		fmt.Sprint("seek=", m.SeekMicroseconds), fmt.Sprint("latency=", m.LatencyMicroseconds), fmt.Sprint("rate=", m.MegabytesPerSecond),
	}
}

// ModelDisks serves blank disks, and returns their URIs.
func (g *Group) ModelDisks(model Model, count int, sizeBytes int64) (uris []string, err error) {
	// Not in the group's folder: memory file systems often forbid running code.
	folder, err := os.MkdirTemp("", "ssrd")
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	plugin := filepath.Join(folder, "modeldisk.so")
	if err := modeldisk.Build(plugin); err != nil {
		return nil, err
	}
	for range count {
		file, err := g.SparseFile(sizeBytes)
		if err != nil {
			return nil, err
		}
		disk, err := g.NBDKit(model.NBDKitArgs(plugin, file)...)
		if err != nil {
			return nil, err
		}
		uris = append(uris, disk.URI())
	}
	return uris, nil
}
