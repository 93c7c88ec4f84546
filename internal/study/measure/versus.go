package measure

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/nbd"
)

// versus is read as programs read it: through the page cache, so that its own read-ahead works.
type versus struct {
	path      string
	sizeBytes int64
}

func findVersus(name string) (*versus, error) {
	if nbd.IsURI(name) {
		return nil, errors.New("it takes a kernel device, such as /dev/md0, and not a URI")
	}
	path, err := member.Resolve(name)
	if err != nil {
		return nil, err
	}
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() && info.Mode().Type() != fs.ModeDevice {
		return nil, fmt.Errorf("%s is neither a block device nor a file", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	sizeBytes, err := file.Seek(0, io.SeekEnd)
	if err == nil && sizeBytes < leastDiskBytes {
		err = fmt.Errorf("%s is too small to measure: it has %s, and needs %s", path, bytesize.Format(sizeBytes), bytesize.Format(leastDiskBytes))
	}
	return &versus{path, sizeBytes}, errors.Join(err, file.Close())
}

// openFiles has one for each client, since the kernel follows one stream for each open file.
type openFiles []*os.File

// open also drops what an earlier load has left in the page cache.
func (v *versus) open(count int) (files openFiles, err error) {
	for range count {
		file, err := os.Open(v.path)
		if err != nil {
			return nil, errors.Join(err, files.close())
		}
		files = append(files, file)
	}
	_ = unix.Fadvise(int(files[0].Fd()), 0, 0, unix.FADV_DONTNEED) // hits would be warned of
	return files, nil
}

func (f openFiles) starter(client int) starter {
	return func(p []byte, offset int64, done blockdev.Completion) {
		go func() {
			_, err := f[client].ReadAt(p, offset)
			if errors.Is(err, io.EOF) {
				err = fmt.Errorf("%s has shrunk", f[client].Name())
			}
			done.Done(err)
		}()
	}
}

func (f openFiles) close() (err error) {
	for _, file := range f {
		err = errors.Join(err, file.Close())
	}
	return err
}
