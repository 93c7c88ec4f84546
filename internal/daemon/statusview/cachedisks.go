package statusview

import (
	"cmp"
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/history"
	"ssrd/raid"
)

const drainPoll = 100 * time.Millisecond

// CacheDiskSummary gives phrases such as "cache writeback" and "cache disk nvme0n1 failed".
// It gives none for a nil status.
func CacheDiskSummary(s *cachedisk.Status) []string {
	if s == nil {
		return nil
	}
	phrases := []string{"cache " + string(s.State)}
	for _, disk := range s.Disks {
		if disk.State != cachedisk.DiskActive && s.State != cachedisk.StateDetached {
			phrases = append(phrases, fmt.Sprintf("cache disk %s %s", disk.Path, disk.State))
		}
	}
	return phrases
}

func cacheDiskState(w io.Writer, s cachedisk.Status) {
	switch s.State {
	case cachedisk.StateDraining:
		fmt.Fprintf(w, "Draining the write log: %s to go\n", bytesize.Format(s.Log.DirtyBytes))
	case cachedisk.StateDetached:
		fmt.Fprintln(w, "The cache disks are detached. Take them out of the settings, or the next start attaches them again.")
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
			p.traffic(disk.WrittenBytes, before.WrittenBytes), disk.Errors, p.diskName(history.Cache, history.NoSlot, disk.Path, disk.State == cachedisk.DiskFailed || disk.State == cachedisk.DiskMissing))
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
			bytesize.Format(log.LoggedBytes), bytesize.Format(log.BypassedBytes), printable.Count(log.PacedWrites, "write"))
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
