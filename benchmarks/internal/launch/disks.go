package launch

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/study/diskmodel"
)

// Model is how fast a model disk is.
type Model struct{ SeekMicroseconds, LatencyMicroseconds, MegabytesPerSecond int }

// HardDisk is a disk of 7,200 turns a minute.
func HardDisk() Model { return Model{SeekMicroseconds: 8000, MegabytesPerSecond: 200} }

// NetworkVolume never seeks, but each reply takes a while.
func NetworkVolume() Model { return Model{LatencyMicroseconds: 1000, MegabytesPerSecond: 250} }

// Instant is for preparing disks. It takes next to no time.
func Instant() Model { return Model{MegabytesPerSecond: 1e6} }

// Slowed runs factor times slower.
func (m Model) Slowed(factor int) Model {
	return Model{m.SeekMicroseconds * factor, m.LatencyMicroseconds * factor, m.MegabytesPerSecond / factor}
}

// NBDKitArgs make nbdkit serve at the model's pace. The argument file= must follow.
func (m Model) NBDKitArgs(plugin string) []string {
	return []string{
		"--threads=32", plugin,
		fmt.Sprint("seek=", m.SeekMicroseconds), fmt.Sprint("latency=", m.LatencyMicroseconds), fmt.Sprint("rate=", m.MegabytesPerSecond),
	}
}

// ModelDisks serves blank disks, and returns their URIs.
func (g *Group) ModelDisks(model Model, count int, sizeBytes int64) ([]string, error) {
	files, err := g.SparseFiles(count, sizeBytes)
	if err != nil {
		return nil, err
	}
	return g.ServeDisks(slices.Repeat([]Model{model}, count), files)
}

// HardDisks serves members that forget their dataBytes of the volume, and returns their URIs.
func (g *Group) HardDisks(mechanics diskmodel.Mechanics, count int, dataBytes int64) (uris []string, err error) {
	for range count {
		s := Server{Socket: g.Path()}
		stop, err := modeldisk.Serve(s.Socket, mechanics, dataBytes)
		if err != nil {
			return nil, err
		}
		uris, g.stopDisks = append(uris, s.URI()), append(g.stopDisks, stop)
	}
	return uris, nil
}

// SparseFiles makes several files of zeros.
func (g *Group) SparseFiles(count int, sizeBytes int64) ([]string, error) {
	files := make([]string, count)
	for i := range files {
		files[i] = g.Path()
		if err := MakeSparse(files[i], sizeBytes); err != nil {
			return nil, err
		}
	}
	return files, nil
}

// ServeDisks serves each file at the pace of its model, and returns their URIs.
func (g *Group) ServeDisks(models []Model, files []string) (uris []string, err error) {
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
	for i, file := range files {
		disk, err := g.NBDKit(append(models[i].NBDKitArgs(plugin), "file="+file)...)
		if err != nil {
			return nil, err
		}
		uris = append(uris, disk.URI())
	}
	return uris, nil
}
