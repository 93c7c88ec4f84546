package raid_test

import (
	"fmt"
	"log"
	"os"
	"path/filepath"

	"ssrd/raid"
)

// A mirror is created on two sparse files, loses one, and is found again by its
// metadata. Package array reads and writes the volume.
func Example() {
	folder, err := os.MkdirTemp("", "raid")
	if err != nil {
		log.Fatal(err)
	}
	defer func() { _ = os.RemoveAll(folder) }()
	a, b := filepath.Join(folder, "a.img"), filepath.Join(folder, "b.img")

	volume, err := raid.Open(raid.Config{Disks: []string{a, b}, Level: raid.Level10, SizeBytes: 1 << 30})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(volume.Status().State)
	fmt.Println(volume.Fail(0), volume.Close())

	volume, err = raid.Open(raid.Config{Disks: []string{b}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(volume.Status().State, volume.Geometry().Level, volume.Close())
	// Output:
	// clean
	// <nil> <nil>
	// degraded RAID 10 <nil>
}
