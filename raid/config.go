package raid

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/seam"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

const (
	defaultChunkBytes  = 512 << 10
	defaultHangTimeout = 30 * time.Second
)

// Level is a RAID level. The zero value stands for whatever the metadata says.
type Level string

// The supported levels.
const (
	Level0  Level = "raid0"
	Level10 Level = "raid10"
)

// ParseLevel accepts 0, 10, 1/0, 1-0 and 1+0, with or without "raid" in front.
func ParseLevel(text string) (Level, error) {
	switch strings.TrimSpace(strings.TrimPrefix(strings.ToLower(strings.TrimSpace(text)), "raid")) {
	case "0":
		return Level0, nil
	case "10", "1/0", "1-0", "1+0":
		return Level10, nil
	case "1":
		return "", errors.New("for a plain mirror, use RAID level 10 with two disks")
	}
	return "", fmt.Errorf("unknown RAID level %q: use 0 or 10", text)
}

// String gives "RAID 0" or "RAID 10".
func (l Level) String() string { return strings.Replace(string(l), "raid", "RAID ", 1) }

func (l Level) mirrors() int {
	if l == Level10 {
		return 2
	}
	return 1
}

func levelOf(geometry superblock.Geometry) Level {
	if geometry.Mirrors == 2 {
		return Level10
	}
	return Level0
}

// Config says which disks to open, and how to create an array if they are blank.
// Level, ChunkBytes and SizeBytes may be zero; if not, they must agree with an
// existing array.
type Config struct {
	// Disks are paths or NBD URIs. In a new RAID 10, neighbours mirror each other, and EmptySlot
	// may stand for one of a pair.
	Disks []string
	// Spares are blank disks to rebuild onto unattended. One that has become a member
	// may stay in this list, also once it is in Disks.
	Spares []string
	// UUID names an array that exists. Its members are then looked for among Disks, or if
	// that is empty among the host's block devices. No other disk is opened for writing.
	UUID string

	Level      Level
	ChunkBytes int64 // 512 KiB by default
	// SizeBytes is rounded up to a multiple of 4096. With it, member files are created
	// if none exists. By default the smallest member sets the size, less a margin.
	SizeBytes int64

	// NoChecksums creates an array without them. It does not change one that exists.
	NoChecksums bool
	// AssumeClean skips a new array's first sync.
	AssumeClean bool
	// Force lets a new array overwrite anything but another ssrd array.
	Force bool
	// Degraded serves even if an absent member may hold newer data, as when only half
	// of the members are present.
	Degraded bool
	// ReadOnly writes nothing at all, metadata and repairs included.
	ReadOnly bool

	// AdmitCache vouches that the caller has the cache disks that the mark names, and shows them
	// every write. Open calls it once, before anything is written; for a new array the mark is zero.
	// An error refuses the start. Check calls it too, and may do so again after an error.
	// If it is nil, a mark with Log refuses the start with ErrWriteLog, and any other is dropped.
	AdmitCache func(array [16]byte, mark CacheMark) error

	// OnNotes, if set, is shown what the members' Notebook holds, if anything, before a start decides. An error refuses the start.
	OnNotes func(FoundNotes) error

	// HangTimeout is how long a member may finish none of its work: 30 s by default.
	HangTimeout time.Duration
	// RebuildBytesPerSecond limits a rebuild, resync or scrub, for each pair.
	RebuildBytesPerSecond int64
	// Once the volume is open, Logger and OnEvent are each called in order on a goroutine of their
	// own. While one blocks, up to 1,024 calls wait, and further ones are dropped.
	Logger  *slog.Logger
	OnEvent func(Event)

	// checking opens disks only to read them, and creates nothing.
	checking bool
	// emptySlots are the places in which Disks had EmptySlot.
	emptySlots []int
	// searched is set if Disks are what a search of the host for UUID has found.
	searched bool
	// absent are disks listed beside UUID that could not be opened at the start.
	absent       []string
	peersAtStart []member.BlockDevice

	// openDisk, in tests, stands in for opening a disk by name.
	openDisk func(name string, o member.Options) (blockdev.Device, error)
	// listDisks, in tests, stands in for the host's block devices.
	listDisks func() []member.BlockDevice
	// Tests shrink these, to reach many regions and windows with little data.
	regionBytes, windowBytes int64
	// format is that of a new array. Tests choose older ones.
	format int
	limits seam.Limits
}

func (c Config) withDefaults() Config {
	c.HangTimeout = cmp.Or(c.HangTimeout, defaultHangTimeout)
	c.Spares = slices.DeleteFunc(slices.Clone(c.Spares), func(name string) bool { return slices.Contains(c.Disks, name) })
	seams := seam.Get()
	if seams.OpenDisk != nil {
		c.openDisk, c.listDisks = seams.OpenDisk, seams.ListDisks
	}
	c.format = cmp.Or(c.format, seams.Format, superblock.Version)
	c.regionBytes = cmp.Or(c.regionBytes, seams.RegionBytes)
	c.windowBytes = cmp.Or(c.windowBytes, seams.WindowBytes, 512<<10)
	c.limits = seams.Limits
	if c.OnEvent == nil {
		c.OnEvent = func(Event) {}
	}
	if c.Logger == nil {
		c.Logger = slog.New(slog.DiscardHandler)
	}
	return c
}

func (c Config) opener() inspect.Opener {
	options := member.Options{ReadOnly: c.ReadOnly, Shared: c.checking, Rehearsal: c.checking && !c.ReadOnly, Logger: c.Logger}
	return inspect.Opener{Options: options, Timeout: c.HangTimeout, OpenDisk: c.openDisk}
}

// reader opens disks that may be anyone's: only to read them, and with no lock.
func (c Config) reader() inspect.Opener {
	c.checking, c.ReadOnly, c.Logger = true, true, slog.New(slog.DiscardHandler)
	return c.opener()
}

// donorOpener is a reader that waits for a disk to spin up, since a client's read depends on it.
func (c Config) donorOpener() inspect.Opener {
	opener := c.reader()
	opener.Options.FirstReadTimeout = c.HangTimeout
	return opener
}

func (c Config) validate() error {
	switch {
	case len(c.Disks) == 0 && (c.UUID == "" || len(c.emptySlots) > 0):
		return errors.New("no disks: name the members with --disks")
	case c.Level != "" && c.Level != Level0 && c.Level != Level10:
		return fmt.Errorf("unknown RAID level %q: use 0 or 10", string(c.Level))
	case c.ChunkBytes != 0 && !superblock.ValidChunk(c.ChunkBytes):
		return fmt.Errorf("--chunk must be a power of two from 4K to 1G, not %d bytes", c.ChunkBytes)
	case c.SizeBytes < 0 || c.SizeBytes > superblock.MaxVolumeBytes:
		return fmt.Errorf("--size must be positive and at most 1 EiB, not %d bytes", c.SizeBytes)
	case c.HangTimeout < 0 || c.RebuildBytesPerSecond < 0:
		return errors.New("the member timeout and the rebuild rate cannot be negative")
	}
	return nil
}

func checkMemberCount(level Level, count int) error {
	switch {
	case level != Level0 && level != Level10:
		return errors.New("a new array needs a level: pass --raid 0 or --raid 10")
	case count < 2 || count > superblock.MaxMembers:
		return fmt.Errorf("%v needs from 2 to %d disks, not %d", level, superblock.MaxMembers, count)
	case count%level.mirrors() != 0:
		return fmt.Errorf("%v needs an even number of disks, not %d; add one, or list one in --spares", level, count)
	}
	return nil
}
