package health

import (
	"slices"
	"testing"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/history"
	"ssrd/raid"
)

func healthy() Facts {
	now := time.Unix(1e9, 0)
	return Facts{
		Volume: raid.Status{
			State: raid.StateClean, Level: raid.Level10, Created: now.Add(-scrubPatience),
			Members: []raid.MemberStatus{{Slot: 0, State: raid.MemberActive}, {Slot: 1, State: raid.MemberActive}},
		},
		Cache: &cachedisk.Status{Mode: cachedisk.WriteBack, State: cachedisk.StateWriteBack, Disks: []cachedisk.DiskStatus{{State: cachedisk.DiskActive}}},
		Disks: []history.Disk{{Role: history.Member, Slot: 0, Hardware: "a"}, {Role: history.Member, Slot: 1, Hardware: "b"}},
		Now:   now,
	}
}

// troubles each make one problem of a healthy array, but for a failed rebuild, which is a rebuild too.
var troubles = map[Kind]struct {
	headline string
	cause    func(*Facts)
}{
	ArrayFailed:  {"FAILED", func(f *Facts) { f.Volume.State = raid.StateFailed }},
	BlocksLost:   {Damaged, func(f *Facts) { f.Volume.LostBytes = 4096 }},
	LogStuck:     {Damaged, func(f *Facts) { f.Cache.State = cachedisk.StateStuck }},
	LogBadBlocks: {Damaged, func(f *Facts) { f.Cache.Log.BadBytes = 4096 }},
	MemberFailed: {"DEGRADED", func(f *Facts) { f.Volume.State, f.Volume.Members[1].State = raid.StateDegraded, raid.MemberMissing }},
	Rebuilding: {"REBUILDING", func(f *Facts) {
		f.Volume.State, f.Volume.Members[1].State = raid.StateRebuilding, raid.MemberRebuilding
	}},
	RebuildFailed: {Attention, func(f *Facts) {
		f.Volume.State, f.Volume.Tasks = raid.StateResyncing, []raid.Task{{Kind: raid.TaskResync, State: raid.TaskFailed}}
	}},
	MemberWorn:      {Attention, func(f *Facts) { f.Volume.Members[1].Worn = true }},
	MemberSlow:      {Attention, func(f *Facts) { f.Volume.Members[1].Slow = true }},
	ChecksumErrors:  {Attention, func(f *Facts) { f.Volume.Members[1].ChecksumMismatches = 1 }},
	SwapStalled:     {Attention, func(f *Facts) { f.Volume.Members[1].Successor, f.Volume.Members[1].SuccessorProblem = "c", "gone" }},
	CacheDiskFailed: {"DEGRADED", func(f *Facts) { f.Cache.Disks[0].State = cachedisk.DiskMissing }},
	ScrubFailed:     {Attention, func(f *Facts) { f.Volume.Tasks = []raid.Task{{Kind: raid.TaskScrub, Slot: -1, State: raid.TaskFailed}} }},
	MirrorsDiffer:   {Attention, func(f *Facts) { f.Volume.LastScrub = &raid.ScrubResult{Ended: f.Now, MismatchBytes: 4096} }},
	ScrubOverdue:    {Attention, func(f *Facts) { f.Now = f.Now.Add(time.Second) }},
	SpareUnusable:   {Attention, func(f *Facts) { f.UnusableSpares = map[string]string{"s": "s is gone"} }},
	RestripeStalled: {Attention, func(f *Facts) { f.Volume.Restripe = &raid.RestripeStatus{Problem: "a block has no good copy"} }},
	SharedHardware:  {"CLEAN", func(f *Facts) { f.Disks[1].Hardware = "a" }},
}

func reportOf(kinds ...Kind) Report {
	f := healthy()
	for _, kind := range kinds {
		troubles[kind].cause(&f)
	}
	return Judge(f)
}

func kindsOf(problems []Problem) (kinds []Kind) {
	for _, p := range problems {
		kinds = append(kinds, p.Kind)
	}
	return kinds
}

func TestEachTroubleHasItsProblemLevelAndHeadline(t *testing.T) {
	if r := reportOf(); r.Level != OK || r.Headline != "CLEAN" || len(r.Problems) > 0 {
		t.Errorf("a healthy array: %+v", r)
	}
	for kind, level := range Kinds {
		if r := reportOf(kind); !slices.Equal(kindsOf(r.Problems), []Kind{kind}) || r.Level != level || r.Headline != troubles[kind].headline {
			t.Errorf("%s: %+v", kind, r)
		}
	}
	if r := reportOf(SharedHardware, MemberFailed, LogStuck); r.Level != Critical || r.Headline != Damaged || r.Problems[0].Kind != LogStuck {
		t.Errorf("the worst does not lead: %+v", r)
	}
}

func TestWorkThatWasStoppedOrDoneAgainIsNoProblem(t *testing.T) {
	f := healthy()
	for _, tasks := range [][]raid.Task{
		{{Kind: raid.TaskScrub, Slot: -1, State: raid.TaskFailed, Stopped: true}},
		{{Kind: raid.TaskScrub, Slot: -1, State: raid.TaskFailed}, {Kind: raid.TaskScrub, Slot: -1, State: raid.TaskDone}},
		{{Kind: raid.TaskRebuild, Slot: 1, State: raid.TaskFailed}},
	} {
		if f.Volume.Tasks = tasks; Judge(f).Level != OK {
			t.Errorf("%+v: %+v", tasks, Judge(f))
		}
	}
}

func TestNewsIsToldOnceAndThenRecalledDaily(t *testing.T) {
	var crier Crier
	now := time.Unix(0, 0)
	// Reports come all the time, and the news of a period is added up.
	want := func(period time.Duration, report Report, kinds ...Kind) {
		t.Helper()
		var news []Problem
		for end := now.Add(period); now.Before(end); now = now.Add(time.Minute) {
			news = append(news, crier.News(report, now)...)
		}
		if !slices.Equal(kindsOf(news), kinds) {
			t.Errorf("by %v: %v, want %v", now, kindsOf(news), kinds)
		}
	}
	want(time.Hour, reportOf(MemberFailed, CacheDiskFailed, SharedHardware), MemberFailed)
	want(time.Hour, reportOf(MemberFailed, ChecksumErrors, BlocksLost), ChecksumErrors)
	want(48*time.Hour, reportOf(ChecksumErrors), Reminder, Reminder)
	want(48*time.Hour, reportOf(SharedHardware))
	want(time.Minute, reportOf(ArrayFailed), ArrayFailed)
	want(time.Minute, reportOf())
	want(time.Minute, reportOf(ArrayFailed))
	want(2*time.Hour, reportOf())
	want(time.Minute, reportOf(ArrayFailed), ArrayFailed)
}
