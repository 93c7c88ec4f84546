package statusview

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/raid"
)

const drainPoll = 100 * time.Millisecond

// TroubledCacheDisks are those that are worn or out. Once detached, a disk's state is of no concern.
func TroubledCacheDisks(s cachedisk.Status) []cachedisk.DiskStatus {
	return slices.DeleteFunc(slices.Clone(s.Disks), func(disk cachedisk.DiskStatus) bool {
		return disk.State == cachedisk.DiskActive || s.State == cachedisk.StateDetached
	})
}

// CacheDiskSummary gives phrases such as "cache writeback" and "cache disk nvme0n1 failed".
// It gives none for a nil status.
func CacheDiskSummary(s *cachedisk.Status) []string {
	if s == nil {
		return nil
	}
	phrases := []string{"cache " + string(s.State)}
	for _, disk := range TroubledCacheDisks(*s) {
		phrases = append(phrases, fmt.Sprintf("cache disk %s %s", disk.Path, disk.State))
	}
	return phrases
}

func cacheDiskTrouble(w io.Writer, s cachedisk.Status) {
	dirty := bytesize.Format(s.Log.DirtyBytes)
	switch s.State {
	case cachedisk.StateStuck:
		fmt.Fprintf(w, "STUCK: the write log holds %s that cannot reach the members: %s\n", dirty, printable.Text(s.Problem))
		fmt.Fprintln(w, "  Bring the disks back, and restart the server. To give that data up, see: ssrd uncache --help")
	case cachedisk.StateDraining:
		fmt.Fprintf(w, "Draining the write log: %s to go\n", dirty)
	case cachedisk.StateDetached:
		fmt.Fprintln(w, "The cache disks are detached. Take them out of the settings, or the next start attaches them again.")
	}
	if log := s.Log; log.BadBytes > 0 {
		fmt.Fprintf(w, "BAD BLOCKS: %s in the write log cannot reach the members, and %s of that give I/O errors%s\n",
			bytesize.Format(log.BadBytes), bytesize.Format(log.LostBytes), cachedisk.ListSpans(log.BadBlocks, maxLostShown))
		fmt.Fprintln(w, "  Overwrite them, or swap a member that cannot write them. To give them up, see: ssrd uncache --help")
	}
	troubled := TroubledCacheDisks(s)
	for _, disk := range troubled {
		fmt.Fprintf(w, "Cache disk %s is %s: %s\n", printable.Text(disk.Path), disk.State, printable.Text(disk.Problem))
	}
	if len(troubled) > 0 && s.State != cachedisk.StateStuck {
		fmt.Fprintln(w, "  To replace it, name a blank disk in its place in --cache-disks, and restart the server")
	}
	if s.Mode == cachedisk.WriteBack && s.State == cachedisk.StateWriteThrough {
		fmt.Fprintln(w, "Write-back is off until a start with every cache disk. The members hold all the data.")
	}
}

// attachedCacheDisks is nil if the server has none, or no longer.
func (p Page) attachedCacheDisks() *cachedisk.Status {
	if s := p.Now.CacheDisks; s != nil && s.State != cachedisk.StateDetached {
		return s
	}
	return nil
}

func (p Page) cacheDiskRows(w io.Writer) {
	s := p.attachedCacheDisks()
	if s == nil {
		return
	}
	for i, disk := range s.Disks {
		var before cachedisk.DiskStatus
		if p.Before != nil && p.Before.CacheDisks != nil && i < len(p.Before.CacheDisks.Disks) {
			before = p.Before.CacheDisks.Disks[i]
		}
		fmt.Fprintf(w, "cache\t%-10s\t%s\t%s\t%d\t%s\n", disk.State, p.traffic(disk.ReadBytes, before.ReadBytes),
			p.traffic(disk.WrittenBytes, before.WrittenBytes), disk.Errors, printable.Text(disk.Path))
	}
}

func (p Page) cacheDiskUse(w io.Writer) {
	s := p.attachedCacheDisks()
	if s == nil {
		return
	}
	reads, log := s.Reads, s.Log
	fmt.Fprintf(w, "Read cache\t%s: %s used, %s hits", bytesize.Format(reads.CapacityBytes), bytesize.Format(reads.UsedBytes), percent(reads.Hits, reads.Hits+reads.Misses))
	if reads.BadHits > 0 {
		fmt.Fprintf(w, ", %s bad and read from the members", humanize.Comma(reads.BadHits))
	}
	fmt.Fprintln(w)
	if s.State != cachedisk.StateWriteThrough {
		fmt.Fprintf(w, "Write log\t%s: %s dirty; %s logged, %s bypassed, %s paced\n", bytesize.Format(log.CapacityBytes), bytesize.Format(log.DirtyBytes),
			bytesize.Format(log.LoggedBytes), bytesize.Format(log.BypassedBytes), plural(int(log.PacedWrites), "write"))
	}
}

// FollowDrain runs drain, and shows the write log emptying meanwhile. status may return nil.
func FollowDrain(drain func() error, status func() *cachedisk.Status, output io.Writer) (err error) {
	dirtyBytes := func() int64 { return cmp.Or(status(), &cachedisk.Status{}).Log.DirtyBytes }
	task := raid.Task{Kind: "Draining the write log", TotalBytes: dirtyBytes()}
	if task.TotalBytes > 0 {
		fmt.Fprintf(output, "The write log holds %s for the members.\n", bytesize.Format(task.TotalBytes))
	}
	ended, began := make(chan error, 1), time.Now()
	go func() { ended <- drain() }()
	showProgress(output, func(report func(raid.Task)) {
		for ticks := time.Tick(drainPoll); ; {
			select {
			case err = <-ended:
				return
			case <-ticks:
			}
			leftBytes := dirtyBytes()
			task.TotalBytes = max(task.TotalBytes, leftBytes)
			if task.DoneBytes = task.TotalBytes - leftBytes; task.DoneBytes > 0 {
				task.RemainingSeconds = time.Since(began).Seconds() * float64(leftBytes) / float64(task.DoneBytes)
			}
			report(task)
		}
	})
	return err
}
