package member

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"ssrd/internal/disk/blockdev"
)

// fakeSysfs builds a tree from "attribute=text" and "subfolder>device" for each device.
func fakeSysfs(t *testing.T, devices map[string]string) (root string) {
	root = t.TempDir()
	link := func(folder, device string) {
		must(t, os.MkdirAll(folder, 0o700))
		must(t, os.Symlink(filepath.Join(root, "devices", device), filepath.Join(folder, filepath.Base(device))))
	}
	for device, settings := range devices {
		folder := filepath.Join(root, "devices", device)
		link(filepath.Join(root, "class/block"), device)
		for setting := range strings.FieldsSeq("size=8 diskseq=1 " + settings) {
			if subfolder, other, isLink := strings.Cut(setting, ">"); isLink {
				link(filepath.Join(folder, subfolder), other)
				continue
			}
			attribute, text, _ := strings.Cut(setting, "=")
			path := filepath.Join(folder, attribute)
			must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(text+"\n"), 0o600)))
		}
	}
	return root
}

func TestBlockDevicesLeavesOutWhatCannotBeRead(t *testing.T) {
	got := blockDevicesIn(fakeSysfs(t, map[string]string{
		"sda": "size=100 diskseq=7 device/state=running", "sda/sda1": "partition=1 holders>dm-0",
		"dm-0": "dm/suspended=0 dm/uuid=LVM-x slaves>sda/sda1", "dm-1": "dm/suspended=1", "dm-2": "slaves>dm-1",
		"loop0": "diskseq=9", "loop1": "size=0", "cciss!c0d0": "", "sr0": "",
		"nbd0": "", "nbd0/nbd0p1": "partition=1", "dm-3": "slaves>nbd0/nbd0p1",
		"sdb": "holders>dm-4", "sdb/sdb1": "partition=1", "sdc": "holders>dm-4 device/state=blocked",
		"dm-4": "dm/uuid=mpath-x slaves>sdb slaves>sdc", "dm-5": "dm/uuid=mpath-y slaves>sdc",
		"nvme0c0n1": "hidden=1", "nvme0n1": "hidden=0 device/state=live", "sdd": "device/state=offline",
	}))
	want := []BlockDevice{
		{"/dev/cciss/c0d0", 4096, 1}, {"/dev/dm-0", 4096, 1}, {"/dev/dm-4", 4096, 1}, {"/dev/loop0", 4096, 9},
		{"/dev/nvme0n1", 4096, 1}, {"/dev/sda", 51200, 7}, {"/dev/sda1", 4096, 7},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestPartitionGoesWithItsDisk(t *testing.T) {
	for words, remove := range map[string]func(disk string) error{
		"offline":   func(disk string) error { return os.WriteFile(disk+"/device/state", []byte("offline\n"), 0o600) },
		"unplugged": os.RemoveAll,
		"removed": func(disk string) error {
			return errors.Join(os.Rename(disk, disk+".old"), os.MkdirAll(disk+"/sda1", 0o700))
		},
	} {
		disk := fakeSysfs(t, map[string]string{"sda": "device/state=running", "sda/sda1": "partition=1"}) + "/devices/sda"
		partition := kernelDiskAt(disk + "/sda1")
		must(t, partition.removed())
		must(t, remove(disk))
		wantError(t, partition.removed(), nil, words)
	}
}

func TestRemovalIsNoticed(t *testing.T) {
	file := newFile(t)
	device := mustOpen(t, file, Options{}).(blockdev.Removable)
	must(t, os.Rename(file, file+".moved"))
	must(t, device.Removed())
	must(t, os.Remove(file+".moved"))
	wantError(t, device.Removed(), nil, "deleted")

	backing := newFile(t)
	loop := newLoop(t, backing)
	device = mustOpen(t, loop, Options{}).(blockdev.Removable)
	must(t, device.Removed())
	must(t, os.Truncate(backing, 0))
	run(t, "losetup", "--set-capacity", loop)
	wantError(t, device.Removed(), nil, "size is now 0")
}

func wantGrowth(t *testing.T, device blockdev.Device, askedBytes, sizeBytes int64) {
	t.Helper()
	got, err := device.(blockdev.Grower).Grow(askedBytes)
	if err != nil || got != sizeBytes || device.Info().SizeBytes != sizeBytes {
		t.Fatalf("grew to %d (%v) and has %d bytes, want %d", got, err, device.Info().SizeBytes, sizeBytes)
	}
	must(t, blockdev.WriteAt(device, filled(4096, 3), sizeBytes-4096))
	wantBytes(t, device, sizeBytes-4096, filled(4096, 3))
}

func TestLocalGrowth(t *testing.T) {
	file := newFile(t)
	device := mustOpen(t, file, Options{})
	wantGrowth(t, device, diskBytes/2, diskBytes)
	wantGrowth(t, device, 2*diskBytes, 2*diskBytes)
	must(t, os.Truncate(file, diskBytes))
	_, err := device.(blockdev.Grower).Grow(3 * diskBytes)
	wantError(t, err, nil, file, "shrunk")

	backing := newFile(t)
	loop := newLoop(t, backing)
	device = mustOpen(t, loop, Options{})
	wantGrowth(t, device, 2*diskBytes, diskBytes)
	must(t, os.Truncate(backing, 3*diskBytes))
	run(t, "losetup", "--set-capacity", loop)
	wantGrowth(t, device, 0, 3*diskBytes)
}

func TestOnlyHostManagedZonesAreRefused(t *testing.T) {
	root := fakeSysfs(t, map[string]string{
		"plain": "queue/zoned=none", "old": "", "aware": "queue/zoned=host-aware", "managed": "queue/zoned=host-managed",
	})
	for name, refused := range map[string]bool{"plain": false, "old": false, "aware": false, "managed": true} {
		if err := checkZones(name, filepath.Join(root, "devices", name)); (err != nil) != refused {
			t.Errorf("%s: %v", name, err)
		}
	}
}
