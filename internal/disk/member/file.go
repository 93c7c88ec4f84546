package member

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"ssrd/internal/disk/blockdev"
)

const (
	minSectorBytes = 512
	// maxIovecs is IOV_MAX.
	maxIovecs = 1024
)

// file is an open file or block device, and the blocking calls on it.
type file struct {
	*claim
	fd        int
	isBlock   bool
	info      blockdev.Info // but for the size
	sizeBytes atomic.Int64
	growing   sync.Mutex
	disk      kernelDisk // the block device itself, or the one under the file
	grain     grain
	flushes   flushGroup
}

func openFile(path string, o Options) (*file, error) {
	stat, err := os.Stat(path)
	if err != nil {
		return nil, openError(path, err)
	}
	if !stat.Mode().IsRegular() && !isBlockDevice(stat) {
		return nil, fmt.Errorf("%s is neither a file nor a block device; name one of those, or an NBD URI", path)
	}
	if o.Rehearsal {
		if err := unix.Access(path, unix.W_OK); err != nil {
			return nil, openError(path, err)
		}
	}
	claim, err := claimDisk(path, stat, o)
	if err != nil {
		return nil, err
	}
	f := &file{claim: claim, fd: int(claim.file.Fd()), isBlock: isBlockDevice(stat)}
	f.info.Name = path
	f.flushes.sync = func() error { return uninterrupted(func() error { return unix.Fdatasync(f.fd) }) }
	if err := f.measure(stat, o); err != nil {
		return nil, errors.Join(err, f.release())
	}
	return f, nil
}

func (f *file) measure(stat fs.FileInfo, o Options) error {
	size, err := unix.Seek(f.fd, 0, io.SeekEnd)
	if err != nil {
		return openError(f.info.Name, err)
	}
	f.disk = kernelDiskOf(stat)
	f.info.Rotational = f.disk.queueNumber("rotational") > 0
	var sectorBytes int
	if f.isBlock {
		if sectorBytes, err = f.checkBlockDevice(size, o); err != nil {
			return err
		}
		f.info.FastZero = zeroesFast(wholeDisk(sysfsFolder(stat)))
		f.info.Discards = f.disk.queueNumber("discard_max_bytes") > 0
	} else {
		sectorBytes, f.info.Image = directAlignment(f.fd), true
		f.info.FastZero = punchesHoles(f.fd)
		f.info.Discards = f.info.FastZero
		_ = addFlag(f.fd, unix.O_NOATIME) // saves journal writes, but only the owner may
	}
	f.grain = grain{diskBytes: int64(sectorBytes), memoryBytes: sectorBytes}
	if sectorBytes == 0 || addFlag(f.fd, unix.O_DIRECT) != nil {
		o.Logger.Warn("no direct I/O on this file system, so the kernel caches the member too", "disk", f.info.Name)
		f.info.Buffered, f.grain = true, grain{diskBytes: 1, memoryBytes: 1}
	}
	f.info.SectorBytes = max(sectorBytes, minSectorBytes)
	f.sizeBytes.Store(roundDown(size, int64(f.info.SectorBytes)))
	return nil
}

// grow refuses a file that was cut short, since extending it would turn lost bytes into zeros.
func (f *file) grow(wantBytes int64, readOnly bool) error {
	f.growing.Lock()
	defer f.growing.Unlock()
	size, err := unix.Seek(f.fd, 0, io.SeekEnd)
	if err != nil {
		return err
	}
	if had := f.sizeBytes.Load(); size < had {
		return fmt.Errorf("it has shrunk from %d to %d bytes", had, size)
	}
	sector := int64(f.info.SectorBytes)
	if !f.isBlock && !readOnly {
		if wantBytes > roundDown(size, sector) {
			size = roundUp(wantBytes, sector)
			if err := f.file.Truncate(size); err != nil {
				return err
			}
		}
		// The length must survive a power cut, whoever changed it.
		if err := f.flushes.flush(); err != nil {
			return err
		}
	}
	f.sizeBytes.Store(roundDown(size, sector))
	return nil
}

func (f *file) checkBlockDevice(sizeBytes int64, o Options) (sectorBytes int, err error) {
	if sizeBytes == 0 {
		return 0, fmt.Errorf("%s is %w: nothing is attached to the device", f.info.Name, ErrAbsent)
	}
	sector, err := unix.IoctlGetUint32(f.fd, unix.BLKSSZGET)
	if err != nil {
		return 0, openError(f.info.Name, err)
	}
	if sector > blockdev.BlockBytes {
		return 0, fmt.Errorf("%s has sectors of %d bytes; format it with 512 or 4096", f.info.Name, sector)
	}
	// A read-only block device opens for writing, and then fails each write.
	if readOnly, _ := unix.IoctlGetUint32(f.fd, unix.BLKROGET); readOnly != 0 && o.mustBeWritable() {
		return 0, readOnlyError(f.info.Name)
	}
	if o.mustBeWritable() {
		err = checkZones(f.info.Name, f.disk.folder)
	}
	return int(sector), err
}

// checkZones passes host-aware and drive-managed disks, which take writes in any order.
func checkZones(name, folder string) error {
	if sysfsText(wholeDisk(folder), "queue/zoned") != "host-managed" {
		return nil
	}
	return fmt.Errorf("%s is a host-managed zoned disk, which takes only sequential writes; use another disk, or put dm-zoned on it", name)
}

// directAlignment is 0 for a file that cannot take direct I/O in whole blocks.
func directAlignment(fd int) int {
	var stat unix.Statx_t
	err := unix.Statx(fd, "", unix.AT_EMPTY_PATH, unix.STATX_DIOALIGN, &stat)
	if err != nil || stat.Mask&unix.STATX_DIOALIGN == 0 {
		return blockdev.BlockBytes
	}
	alignment := int(max(stat.Dio_offset_align, stat.Dio_mem_align, minSectorBytes))
	if stat.Dio_offset_align == 0 || alignment > blockdev.BlockBytes {
		return 0
	}
	return alignment
}

func addFlag(fd, flag int) error {
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
	if err == nil {
		_, err = unix.FcntlInt(uintptr(fd), unix.F_SETFL, flags|flag)
	}
	return err
}

// knowsNoWait tells whether the file takes RWF_NOWAIT. Those that don't (FUSE,
// NFS, tmpfs) may also run an AIO request to its end inside io_submit.
func (f *file) knowsNoWait() bool {
	// The flag is checked before the offset, so reading past the end costs no I/O.
	pastEnd := roundDown(f.sizeBytes.Load(), blockdev.BlockBytes) + 2*blockdev.BlockBytes
	_, err := unix.Preadv2(f.fd, [][]byte{blockdev.AlignedBuffer(blockdev.BlockBytes)}, pastEnd, unix.RWF_NOWAIT)
	return err == nil || errors.Is(err, unix.EAGAIN)
}

func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (f *file) read(buffers [][]byte, offset int64) error {
	return transferAll(buffers, offset, func(part [][]byte, at int64) (int, error) { return unix.Preadv(f.fd, part, at) })
}

func (f *file) write(buffers [][]byte, offset int64) error {
	return transferAll(buffers, offset, func(part [][]byte, at int64) (int, error) { return unix.Pwritev(f.fd, part, at) })
}

// transferAll goes on after a short transfer, and past IOV_MAX buffers.
func transferAll(buffers [][]byte, offset int64, call func([][]byte, int64) (int, error)) error {
	rest := cursor{buffers: buffers}
	for !rest.atEnd() {
		n, err := call(rest.peek(maxIovecs), offset)
		switch {
		case errors.Is(err, unix.EINTR):
			continue
		case err != nil:
			return err
		case n == 0:
			return fmt.Errorf("the disk has shrunk: %w", unix.EIO)
		}
		rest.skip(n)
		offset += int64(n)
	}
	return nil
}
