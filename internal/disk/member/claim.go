package member

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// udev opens a disk for a moment whenever a writer closes it, and a killed server
// holds its disks until its last requests end. Neither is a reason to refuse.
const (
	claimAttempts = 10
	claimPause    = 50 * time.Millisecond
)

// claim is an open disk, with the locks that keep others out.
type claim struct {
	file    *os.File
	backing *os.File // the file under a loop device, or nil
}

func patiently(try func() error) error {
	for attempt := 1; ; attempt++ {
		if err := try(); !errors.Is(err, ErrBusy) || attempt == claimAttempts {
			return err
		}
		time.Sleep(claimPause)
	}
}

func claimDisk(path string, info fs.FileInfo, o Options) (c *claim, err error) {
	err = patiently(func() error {
		c = &claim{}
		err := c.take(path, info, o)
		if err != nil {
			_ = c.release() // nothing was written
		}
		return err
	})
	return c, err
}

func (c *claim) take(path string, info fs.FileInfo, o Options) (err error) {
	flags := os.O_RDWR
	if o.ReadOnly {
		flags = os.O_RDONLY
	}
	if isBlockDevice(info) && !o.Shared {
		flags |= os.O_EXCL
	}
	if c.file, err = os.OpenFile(path, flags, 0); err != nil {
		return openError(path, err)
	}
	if o.Shared {
		return nil
	}
	// A block device has its exclusive open. An flock as well would stall udev.
	if !isBlockDevice(info) {
		if err := lock(c.file, unix.LOCK_EX, o); err != nil {
			return err
		}
	}
	if !lockRange(c.file, !o.ReadOnly) || hasRangeLock(c.file) {
		return fmt.Errorf("%s is %w: QEMU, qemu-nbd or some other program has locked it; stop that first", path, ErrBusy)
	}
	return c.excludeAliases(path, info, o)
}

// excludeAliases covers loop devices, which the kernel's exclusive open does not
// connect with the files behind them.
func (c *claim) excludeAliases(path string, info fs.FileInfo, o Options) error {
	own, ownDisk := footprintOf(path), ""
	if isBlockDevice(info) {
		ownDisk = wholeDisk(sysfsFolder(info))
		// Shared, since two parts of one file may both be members.
		if backing, err := os.Open(own.file); err == nil {
			c.backing = backing
			if err := lock(backing, unix.LOCK_SH, o); err != nil {
				return fmt.Errorf("%s is a loop device, and %w", path, err)
			}
			if !lockRange(backing, false) {
				return fmt.Errorf("%s is a loop device, and %s is %w: some program has locked it; stop that first", path, own.file, ErrBusy)
			}
		}
	}
	loops, _ := filepath.Glob("/sys/block/loop*") // the pattern is valid
	for _, loop := range loops {
		folder, node := resolveLink(loop), "/dev/"+filepath.Base(loop)
		if folder != ownDisk && deviceFootprint(folder).overlaps(own) && isHeld(node) {
			return fmt.Errorf("%s is %w through the loop device %s; unmount that, or stop the program that holds it",
				path, ErrBusy, node)
		}
	}
	return nil
}

func isHeld(node string) bool {
	file, err := os.OpenFile(node, os.O_RDONLY|os.O_EXCL, 0)
	if err == nil {
		_ = file.Close() // only opened
	}
	return errors.Is(err, unix.EBUSY)
}

// lockRange covers the whole file with the kind of lock that QEMU looks for, which flock
// is not. It reports false only if another lock is in the way.
func lockRange(file *os.File, exclusive bool) bool {
	whole := unix.Flock_t{Type: unix.F_RDLCK}
	if exclusive {
		whole.Type = unix.F_WRLCK
	}
	err := unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &whole)
	return !errors.Is(err, unix.EAGAIN) && !errors.Is(err, unix.EACCES)
}

// hasRangeLock finds others' locks, also the shared ones that a shared lockRange gets past.
func hasRangeLock(file *os.File) bool {
	probe := unix.Flock_t{Type: unix.F_WRLCK}
	return unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &probe) == nil && probe.Type != unix.F_UNLCK
}

func lock(file *os.File, kind int, o Options) error {
	err := unix.Flock(int(file.Fd()), kind|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("%s is %w: another ssrd, or some other program, has locked it; stop that first", file.Name(), ErrBusy)
	}
	if err != nil {
		o.Logger.Warn("cannot lock a member; make sure that no other ssrd uses it", "disk", file.Name(), "error", err)
	}
	return nil
}

// release unlocks by name, since the kernel may drop its last reference to a file
// some time after close.
func (c *claim) release() error {
	var errs []error
	for _, file := range []*os.File{c.file, c.backing} {
		if file != nil {
			_ = unix.Flock(int(file.Fd()), unix.LOCK_UN) // closing unlocks too
			_ = unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
			errs = append(errs, file.Close())
		}
	}
	return errors.Join(errs...)
}

func openError(path string, err error) error {
	var errno unix.Errno
	errors.As(err, &errno)
	switch errno {
	case unix.ENOENT, unix.ENXIO, unix.ENODEV, unix.ENOMEDIUM, unix.EIO, unix.ENOTCONN, unix.ESTALE:
		return fmt.Errorf("%s is %w: %w", path, ErrAbsent, errno)
	case unix.EBUSY, unix.ETXTBSY:
		return fmt.Errorf("%s is %w: it is mounted, or held by another ssrd, md, LVM or swap; "+
			"unmount or stop that first (lsblk shows which)", path, ErrBusy)
	case unix.EACCES, unix.EPERM:
		return fmt.Errorf("cannot open %s: %w; run as root, or as a user who may use it", path, errno)
	case unix.EROFS:
		return readOnlyError(path)
	}
	return fmt.Errorf("cannot use a member: %w", err)
}

func readOnlyError(name string) error {
	return fmt.Errorf("%s is read-only; make it writable. A start can instead take --read-only, or leave it out of --disks if its mirror is there", name)
}
