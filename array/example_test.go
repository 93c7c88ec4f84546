package array_test

import (
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"path/filepath"

	"ssrd/array"
	"ssrd/raid"
)

func Example() {
	folder, err := os.MkdirTemp("", "array")
	if err != nil {
		log.Fatal(err)
	}
	volume, err := array.Open(raid.Config{
		Level:     raid.Level10,
		Disks:     []string{filepath.Join(folder, "a.img"), filepath.Join(folder, "b.img")},
		SizeBytes: 64 << 20,
		Logger:    slog.New(slog.DiscardHandler),
	}, array.Options{CacheBytes: 16 << 20})
	if err != nil {
		log.Fatal(err)
	}

	text := make([]byte, 8)
	_, writeErr := volume.WriteAt([]byte("mirrored"), 4096)
	_, readErr := volume.ReadAt(text, 4096)
	fmt.Println(string(text), errors.Join(writeErr, readErr, volume.Sync(), volume.Close(), os.RemoveAll(folder)))
	// Output: mirrored <nil>
}
