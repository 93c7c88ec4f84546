package member

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"ssrd/internal/disk/blockdev"
	"ssrd/nbd"
)

var (
	uriScheme = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*://`)
	diskLike  = regexp.MustCompile(`^((sd|vd|hd|xvd|dasd)[a-z]{1,2}\d*|nvme\d+(c\d+)?(n\d+)?(p\d+)?|` +
		`(loop|nbd|md|rbd|zd|mmcblk|pmem|bcache|drbd|nullb|ublkb|z?ram|dm-)\d+(p\d+)?)$`)
)

// IsURI tells the name of a remote disk from a path. Its scheme may still be one that Open refuses.
func IsURI(name string) bool { return uriScheme.MatchString(name) }

func isBare(name string) bool { return !strings.Contains(name, "/") }

// Resolve applies the rule for bare names: the block device of that name in /dev,
// or else a file here. Paths and URIs come back as they are.
func Resolve(name string) (string, error) {
	if name == "" {
		return "", errors.New("a disk's name is empty; look for a stray comma")
	}
	if !isBare(name) {
		return name, nil
	}
	node := "/dev/" + name
	device, err := os.Stat(node)
	isDevice := err == nil && isBlockDevice(device)
	here, err := os.Stat(name)
	isHere := err == nil
	switch {
	case isDevice && isHere && !os.SameFile(device, here):
		return "", fmt.Errorf("%s could be the device %s or the file ./%s; write the one you mean", name, node, name)
	case isDevice, !isHere && diskLike.MatchString(name):
		return node, nil
	}
	return name, nil
}

func isBlockDevice(info fs.FileInfo) bool { return info.Mode().Type() == fs.ModeDevice }

// location is what a name leads to.
type location struct {
	name  string // a URI or a path
	place footprint
}

func locate(name string, o Options) (location, error) {
	if IsURI(name) {
		uri, err := nbd.ParseURI(name)
		if err != nil {
			return location{}, err
		}
		if o.Dial != nil {
			return location{name, wholeOf(name)}, nil
		}
		return location{name, exportFootprint(uri)}, nil
	}
	path, err := Resolve(name)
	if err != nil {
		return location{}, err
	}
	return location{path, footprintOf(path)}, nil
}

// locateAll also refuses names that overlap. The locks would catch those, but could
// not say which two names are at fault.
func locateAll(names []string, o Options) ([]location, error) {
	locations := make([]location, len(names))
	for i, name := range names {
		var err error
		if locations[i], err = locate(name, o); err != nil {
			return nil, err
		}
		for earlier := range i {
			if locations[earlier].place.overlaps(locations[i].place) {
				return nil, duplicateError(names[earlier], name)
			}
		}
	}
	return locations, nil
}

// CanCreate says why Create would refuse a name, and changes nothing.
func CanCreate(name string) error {
	if IsURI(name) {
		return fmt.Errorf("cannot create %s: it is a URI; start its NBD server first", name)
	}
	path, err := Resolve(name)
	if err != nil {
		return err
	}
	if _, err := os.Lstat(path); err == nil {
		return fmt.Errorf("cannot create %s: %w", path, fs.ErrExist)
	}
	if path != name {
		return fmt.Errorf("there is no device %s; check the name with lsblk, or write ./%s to create a file", path, name)
	}
	if isAmongDevices(realPath(path)) {
		return fmt.Errorf("there is no device %s, and files are never created under /dev; check the name with lsblk", name)
	}
	folder, _ := splitPath(path)
	if info, err := os.Stat(folder); err != nil || !info.IsDir() {
		return fmt.Errorf("cannot create %s: there is no folder %s; make it first", name, folder)
	}
	return nil
}

// isAmongDevices tells whether a path is in /dev, where a missing name is a mistyped or
// absent device. /dev/shm is an ordinary folder in memory.
func isAmongDevices(path string) bool {
	return strings.HasPrefix(path, "/dev/") && !strings.HasPrefix(path, "/dev/shm/")
}

// splitPath does not clean the path, because ".." after a symbolic link is not
// the folder that it seems to be.
func splitPath(path string) (folder, base string) {
	folder, base = filepath.Split(path)
	if folder == "" {
		folder = "."
	}
	return folder, base
}

// realPath resolves the folder of a file that need not exist, as far as it can.
func realPath(path string) string {
	if here, err := os.Getwd(); err == nil && !filepath.IsAbs(path) {
		path = here + "/" + path
	}
	folder, base := splitPath(path)
	if resolved, err := filepath.EvalSymlinks(folder); err == nil {
		folder = resolved
	}
	return filepath.Join(folder, base)
}

// Create makes a sparse file that will survive a power cut, and opens it. If it
// fails, it leaves no file.
func Create(name string, sizeBytes int64, o Options) (blockdev.Device, error) {
	if err := CanCreate(name); err != nil {
		return nil, err
	}
	file, err := os.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot create a member: %w", err)
	}
	folder, _ := splitPath(name)
	if err := errors.Join(file.Truncate(sizeBytes), file.Sync(), file.Close(), syncFolder(folder)); err != nil {
		return nil, errors.Join(fmt.Errorf("cannot create a member of %d bytes: %w", sizeBytes, err), os.Remove(name))
	}
	device, err := Open(name, o)
	if err != nil {
		return nil, errors.Join(err, os.Remove(name))
	}
	return device, nil
}

func syncFolder(path string) error {
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
