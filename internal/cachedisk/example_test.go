package cachedisk_test

import (
	"errors"
	"fmt"
	"log"
	"os"
	"path/filepath"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

func Example() {
	if err := writeThroughTheLog(); err != nil {
		log.Fatal(err)
	}
	// Output: writeback: 4096 bytes logged
}

func writeThroughTheLog() (err error) {
	folder, err := os.MkdirTemp("", "cachedisk")
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, os.RemoveAll(folder)) }()
	path := func(name string) string { return filepath.Join(folder, name) }
	for _, name := range []string{"x", "y"} {
		if err := os.WriteFile(path(name), make([]byte, cachedisk.MinDiskBytes), 0o600); err != nil {
			return err
		}
	}
	cache, err := cachedisk.Open(
		raid.Config{Disks: []string{path("a"), path("b")}, Level: raid.Level10, SizeBytes: 16 << 20},
		cachedisk.Config{Disks: []string{path("x"), path("y")}, Mode: cachedisk.WriteBack},
	)
	if err != nil {
		return err
	}
	err = blockdev.WriteAt(cache, make([]byte, 4096), 0)
	status := cache.Status()
	fmt.Printf("%s: %d bytes logged\n", status.State, status.Log.LoggedBytes)
	return errors.Join(err, cache.Close())
}
