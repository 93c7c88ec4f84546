package cachedisk

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// MinDiskBytes is the size of the smallest cache disk.
const MinDiskBytes = header.MinDiskBytes

// Mode says what cache disks do with writes. The zero value means WriteThrough.
type Mode string

// The modes.
const (
	// WriteThrough sends writes to the members. The cache disks only serve reads.
	WriteThrough Mode = "writethrough"
	// WriteBack answers writes from a log on the cache disks.
	WriteBack Mode = "writeback"
)

// ParseMode accepts the modes in any case, also with a hyphen or a space after "write".
func ParseMode(text string) (Mode, error) {
	mode := Mode(strings.NewReplacer("-", "", "_", "", " ", "").Replace(strings.ToLower(strings.TrimSpace(text))))
	if mode != WriteThrough && mode != WriteBack {
		return "", unknownMode(text)
	}
	return mode, nil
}

func unknownMode(text string) error {
	return fmt.Errorf("unknown cache mode %q: use writethrough or writeback", text)
}

// LogLimits let a tiny volume reach the write log's thresholds.
type LogLimits = writelog.Limits

// VolumeIO is the part of a volume that takes requests.
type VolumeIO interface {
	blockdev.Submitter
	Prefetch(batch []*blockdev.Request)
}

// Config says which cache disks to use, and how.
type Config struct {
	// Disks are at most two paths or NBD URIs.
	Disks []string
	// Recorded are disks that the array may have used since Disks was written. They are looked at if the log is not on those.
	Recorded []string
	Mode     Mode
	// Unmirrored allows WriteBack with one disk, whose death then loses answered writes.
	Unmirrored bool
	// LogBytes is a multiple of 64 KiB, from 128 KiB to 4 GiB. By default a new log takes
	// half of the smallest disk, up to that.
	LogBytes int64
	// LogLimits are for tests.
	LogLimits LogLimits
	// BeforeMark, if set, is called once the volume is open. The new mark that follows counts
	// as a write for raid.Volume.Continues, even if the run then fails. A Switch calls it again before each change.
	BeforeMark func(*raid.Volume)
	// OpenDisk, in tests, stands in for opening a disk by name.
	OpenDisk func(name string, o member.Options) (blockdev.Device, error)
	// Tap, in tests, stands between the cache disks and the volume, to watch the requests.
	Tap func(*raid.Volume) VolumeIO
}

func (c Config) tapped(volume *raid.Volume) VolumeIO {
	if c.Tap != nil {
		return c.Tap(volume)
	}
	return volume
}

// Validate checks what can be checked without the disks.
func (c Config) Validate() error {
	switch {
	case c.Mode != "" && c.Mode != WriteThrough && c.Mode != WriteBack:
		return unknownMode(string(c.Mode))
	case len(c.Disks) > header.MaxDisks:
		return fmt.Errorf("--cache-disks takes one or two disks, not %d", len(c.Disks))
	case len(c.Disks) == 2 && c.Disks[0] == c.Disks[1]:
		return fmt.Errorf("%s is %w in --cache-disks; name each disk once", c.Disks[0], member.ErrDuplicate)
	case c.Mode == WriteBack && len(c.Disks) == 0:
		return errors.New("--cache-mode writeback needs --cache-disks")
	case c.Mode == WriteBack && len(c.Disks) == 1 && !c.Unmirrored:
		return errors.New("--cache-mode writeback needs two cache disks, since answered writes would die with a single one; " +
			"add a second, or accept that risk with --cache-unmirrored")
	case c.LogBytes != 0 && !header.ValidLogBytes(c.LogBytes):
		return fmt.Errorf("the write log must be a multiple of 64K from 128K to 4G, not %d bytes", c.LogBytes)
	}
	return nil
}

func validate(volumeConfig raid.Config, config Config) error {
	for _, name := range config.Disks {
		if slices.Contains(volumeConfig.Disks, name) && volumeConfig.UUID == "" || slices.Contains(volumeConfig.Spares, name) {
			return fmt.Errorf("%s is %w: as a cache disk, and as a member or spare", name, member.ErrDuplicate)
		}
	}
	return config.Validate()
}
