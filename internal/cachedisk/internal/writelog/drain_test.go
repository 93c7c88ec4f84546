package writelog

import (
	"fmt"
	"syscall"
	"testing"
	"time"
)

// drainRig is a drain with a ring of 64 blocks, so that a batch is due at 8.
type drainRig struct {
	drain
	outlook outlook
}

// newDrainRig logs one record for each block.
func newDrainRig(blocks ...int64) *drainRig {
	r := &drainRig{
		drain:   drain{index: newIndex(64), limits: Limits{RunBlocks: 4, DrainRuns: 4}, pace: pace{ringBlocks: 64}},
		outlook: outlook{now: time.Minute, retiring: true},
	}
	for _, block := range blocks {
		added := &record{recordFields{Position: r.outlook.head, FirstBlock: block, Blocks: 1, Kind: dataRecord}, []uint32{0}, true}
		r.index.apply(added)
		r.outlook.drainable, r.outlook.committed, r.outlook.head = added.end(), added.end(), added.end()
	}
	return r
}

// start returns the runs that start now, and their blocks as text.
func (r *drainRig) start() (runs []*run, text string) {
	for started, _ := r.next(r.outlook); started != nil; started, _ = r.next(r.outlook) {
		runs, text = append(runs, started), text+fmt.Sprintf("%d+%d ", started.entries[0].block, len(started.entries))
	}
	return runs, text
}

func (r *drainRig) succeed(runs []*run) {
	for _, done := range runs {
		_ = r.finish(done, done.entries, nil)
	}
}

func TestWhatTheDrainStarts(t *testing.T) {
	for _, c := range []struct {
		name   string
		blocks []int64
		reader bool
		want   string
	}{
		{"runs go in address order", []int64{9, 2, 1}, false, "1+2 9+1 "},
		{"a run ends with a stripe", []int64{2, 3, 4, 5}, false, "2+2 4+2 "},
		{"a block is written once", []int64{7, 7, 7}, false, "7+1 "},
		{"the window is bounded", []int64{0, 2, 4, 6, 8}, false, "0+1 2+1 4+1 6+1 "},
		{"a reader narrows it", []int64{0, 2, 4, 6, 8}, true, "0+1 "},
	} {
		r := newDrainRig(c.blocks...)
		if c.reader {
			r.outlook.retiring, r.outlook.lastVolumeRead = false, r.outlook.now
		}
		if _, got := r.start(); got != c.want {
			t.Errorf("%s: %q, want %q", c.name, got, c.want)
		}
	}
}

func TestAShortBatchWaitsForAPauseButNotForEver(t *testing.T) {
	r := newDrainRig(1)
	began := r.outlook.now
	r.outlook.retiring = false
	for _, c := range []struct{ now, want time.Duration }{{began, began + idleTime}, {began + oldestTime - 1, began + oldestTime}} {
		r.outlook.now, r.outlook.lastLogged = c.now, c.now
		if started, dueAt := r.next(r.outlook); started != nil || dueAt != c.want {
			t.Errorf("at %v it is due at %v, want %v", c.now, dueAt, c.want)
		}
	}
}

func TestWhatARunProves(t *testing.T) {
	for _, c := range []struct {
		name      string
		err       error
		flaw      flaw
		rewound   bool
		wantFault bool
		wantAgain string
	}{
		{name: "success"},
		{name: "a failed write", err: syscall.EIO, wantFault: true, wantAgain: "1+2 "},
		{name: "a damaged block", flaw: unreadable, wantAgain: "1+1 "},
		{name: "a block that a member refuses", flaw: unwritable, wantAgain: "1+1 "},
		{name: "a cache disk that is away", flaw: outOfReach, wantFault: true, wantAgain: "1+1 "},
		{name: "a flush that failed meanwhile", rewound: true, wantAgain: "1+2 9+1 "},
	} {
		r := newDrainRig(1, 2, 9)
		r.outlook.restUntil = r.outlook.now + time.Second
		runs, _ := r.start()
		r.succeed(runs[1:])
		if c.rewound && !r.rewind(0, r.outlook.committed) {
			t.Errorf("%s: there is nothing to repeat", c.name)
		}
		written := append([]entry(nil), runs[0].entries...)
		written[0].flaw = c.flaw
		fault := r.finish(runs[0], written, c.err)
		early, dueAt := r.next(r.outlook)
		if again := c.wantAgain != ""; (fault != nil) != c.wantFault || early != nil || (r.written == 0) != again || (dueAt == r.outlook.restUntil) != again {
			t.Errorf("%s: fault %v, written up to %d, due at %v", c.name, fault, r.written, dueAt)
		}
		r.outlook.now = r.outlook.restUntil
		runs, got := r.start()
		r.succeed(runs)
		if r.start(); got != c.wantAgain || r.written != r.outlook.committed || r.index.undrained != 0 || len(r.index.bad) != 0 {
			t.Errorf("%s: wrote %q again, want %q; %d blocks are left", c.name, got, c.wantAgain, r.index.undrained)
		}
	}
}
