package cachedisk

import (
	"fmt"

	"ssrd/internal/disk/activity"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/drive"
)

// State is what the cache disks are doing with writes now, whatever the Mode.
type State string

// The states of a Cache.
const (
	StateWriteBack    State = "writeback"
	StateWriteThrough State = "writethrough"
	// StateDraining leads to StateWriteThrough. A log that is crowded with bad blocks has it too, until they are fewer.
	StateDraining State = "draining"
	// StateStuck is for a log that cannot be drained. It is tried again by itself.
	StateStuck    State = "stuck"
	StateDetached State = "detached"
)

// DiskState is the condition of one cache disk.
type DiskState string

// The states of a cache disk.
const (
	DiskActive DiskState = "active"
	// DiskWorn has had many bad reads. It is given nothing new until it is named again, or the next start.
	DiskWorn   DiskState = "worn"
	DiskFailed DiskState = "failed"
	// DiskMissing was absent at the start, or was not ours to use.
	DiskMissing DiskState = "missing"
)

// Status describes the cache disks. Counters run from the start.
type Status struct {
	Mode  Mode  `json:"mode"`
	State State `json:"state"`
	// Problem says why the log is stuck.
	Problem string       `json:"problem,omitempty"`
	Disks   []DiskStatus `json:"disks"`
	Reads   ReadStatus   `json:"reads"`
	Log     LogStatus    `json:"log"`
	// IndexLimitBytes is the most Go heap that the indexes and buffers take.
	IndexLimitBytes int64 `json:"index_limit_bytes"`
}

// DiskStatus describes one cache disk.
type DiskStatus struct {
	Path         string          `json:"path"`
	State        DiskState       `json:"state"`
	Problem      string          `json:"problem,omitempty"`
	SizeBytes    int64           `json:"size_bytes"`
	ReadBytes    int64           `json:"read_bytes"`
	WrittenBytes int64           `json:"written_bytes"`
	Errors       int64           `json:"errors"`
	Activity     activity.Totals `json:"activity"`
}

// ReadStatus describes the read cache.
type ReadStatus struct {
	CapacityBytes int64 `json:"capacity_bytes"`
	UsedBytes     int64 `json:"used_bytes"`
	// Hits and Misses count requests. Streams and prefetch are never misses.
	Hits   int64 `json:"hits"`
	Misses int64 `json:"misses"`
	// BadHits could not be read, or failed their checksum, and became misses.
	BadHits       int64 `json:"bad_hits"`
	HitBytes      int64 `json:"hit_bytes"`
	AdmittedBytes int64 `json:"admitted_bytes"`
}

// LogStatus describes the write log. Its capacity is zero when there is none.
type LogStatus struct {
	CapacityBytes int64 `json:"capacity_bytes"`
	// UsedBytes includes the records' headers, and data that is overwritten or drained already.
	UsedBytes int64 `json:"used_bytes"`
	// DirtyBytes have not yet been written to the members.
	DirtyBytes  int64 `json:"dirty_bytes"`
	LoggedBytes int64 `json:"logged_bytes"`
	// BypassedBytes of clients' writes went straight to the members while there was a log.
	BypassedBytes int64 `json:"bypassed_bytes"`
	DrainedBytes  int64 `json:"drained_bytes"`
	// PacedWrites had to wait for the drain.
	PacedWrites int64 `json:"paced_writes"`
	// BadBytes are blocks that cannot be given to the members, and stay in the log until they are
	// overwritten. LostBytes of them cannot be read either. BadBlocks has the first 256 ranges of them.
	BadBytes  int64  `json:"bad_bytes"`
	LostBytes int64  `json:"lost_bytes"`
	BadBlocks []Span `json:"bad_blocks,omitempty"`
}

// Status returns the state and the counters.
func (c *Cache) Status() Status {
	status := Status{
		Mode: c.mode, State: StateWriteThrough, Disks: []DiskStatus{},
		Reads: ReadStatus(c.reads.Stats()), IndexLimitBytes: c.reads.MemoryLimitBytes(),
	}
	for _, d := range c.disks {
		status.Disks = append(status.Disks, d.status())
	}
	if c.log != nil {
		status.Log = LogStatus(c.log.Stats())
		status.IndexLimitBytes += c.log.MemoryLimitBytes()
		switch state := c.log.State(); {
		case state.Finished:
		case state.Stuck != nil:
			status.State, status.Problem = StateStuck, state.Stuck.Error()
		case state.Retiring || state.Crowded:
			status.State = StateDraining
		default:
			status.State = StateWriteBack
		}
	}
	if c.detached.Load() {
		status.State = StateDetached
	}
	return status
}

func (d *disk) status() DiskStatus {
	if d.drive == nil {
		return DiskStatus{Path: d.name, State: DiskMissing, Problem: advice.Explain(d.problem).Line()}
	}
	counters := d.drive.drive.Counters()
	status := DiskStatus{
		Path: d.name, State: DiskActive, SizeBytes: d.sizeBytes(), Activity: counters.Activity,
		ReadBytes: counters.ReadBytes, WrittenBytes: counters.WrittenBytes, Errors: counters.Errors + d.drive.wrongReads.Load(),
	}
	if err := d.drive.failure(); err != nil {
		status.State, status.Problem, status.Errors = DiskFailed, err.Error(), max(status.Errors, 1)
	} else if !d.drive.Sound() {
		status.State, status.Problem = DiskWorn, fmt.Sprintf("more than %d reads failed or gave wrong bytes in %v", drive.WearLimit, drive.WearPeriod)
	}
	return status
}
