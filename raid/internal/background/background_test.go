package background

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

const (
	windowBytes = blockdev.BlockBytes
	columnBytes = 32 * windowBytes
)

// pair is a mirror that keeps no metadata, and a Runner that walks one window a second.
type pair struct {
	*testing.T
	*Runner
	mirror *mirror.Mirror
	disks  []*testdisk.Disk
	ended  chan Progress
}

func withPair(t *testing.T, test func(p *pair)) {
	bubble.Test(t, func(t *testing.T) {
		p, logger := &pair{T: t, ended: make(chan Progress, 4)}, slog.New(slog.DiscardHandler)
		p.Runner = New(windowBytes, logger, func(ended Progress) { p.ended <- ended })
		var members []membership.Member
		for slot := range 2 {
			p.disks = append(p.disks, testdisk.New(columnBytes, testdisk.Options{Plain: true}))
			members = append(members, membership.Member{Slot: slot, Record: superblock.Slot{State: superblock.Active}, Disk: membership.Disk{Disk: inspect.Disk{Device: p.disks[slot].Open()}}})
		}
		geometry := superblock.Geometry{Mirrors: 2, Members: 2, ChunkBytes: windowBytes, VolumeBytes: columnBytes}
		p.mirror = mirror.New(&mirror.Shared{
			Metadata: metadata.New(metadata.Config{Start: superblock.Superblock{Geometry: geometry}}),
			Width:    2, WindowBytes: windowBytes, Logger: logger, Notify: func(mirror.Event) {}, Closing: p.Stopping(),
		}, 0, members)
		test(p)
	})
}

func (p *pair) scrub(from superblock.Scrub) {
	p.Helper()
	if _, err := p.Scrub([]*mirror.Mirror{p.mirror}, from); err != nil {
		p.Fatal(err)
	}
}

func TestAResumedScrubKeepsItsRateAndItsCounts(t *testing.T) {
	withPair(t, func(p *pair) {
		p.disks[1].Poke([]byte{1}, 0)
		p.disks[1].Poke([]byte{1}, columnBytes-1)
		began := time.Now()
		p.scrub(superblock.Scrub{Position: columnBytes / 2, Found: superblock.ScrubCounts{MismatchBytes: windowBytes}})
		time.Sleep(7500 * time.Millisecond)
		if got := p.Tasks()[0]; got.DoneBytes != columnBytes*3/4 || got.Remaining != 7500*time.Millisecond {
			p.Errorf("halfway through the rest: %+v", got)
		}
		if got := <-p.ended; got.Err != nil || got.MismatchBytes != 2*windowBytes || got.RepairedBytes != 0 || time.Since(began) != 16*time.Second {
			p.Errorf("after %v: %+v", time.Since(began), got)
		}
	})
}

func TestOnlyAScrubThatTheVolumeEndedIsLeftToResume(t *testing.T) {
	withPair(t, func(p *pair) {
		p.scrub(superblock.Scrub{})
		if _, err := p.Scrub([]*mirror.Mirror{p.mirror}, superblock.Scrub{}); err == nil {
			p.Error("two scrubs run at once")
		}
		if err := p.StopScrub(false); err != nil || !errors.Is((<-p.ended).Err, ErrStopped) || p.mirror.Metadata.Account().Scrub.Running {
			p.Errorf("%v, %+v", err, p.mirror.Metadata.Account().Scrub)
		}
		p.scrub(superblock.Scrub{Repair: true})
		time.Sleep(2500 * time.Millisecond)
		p.Stop()
		if got := p.mirror.Metadata.Account().Scrub; got != (superblock.Scrub{Running: true, Repair: true, Position: 3 * windowBytes}) {
			p.Errorf("%+v", got)
		}
		if _, err := p.Scrub([]*mirror.Mirror{p.mirror}, superblock.Scrub{}); !errors.Is(err, ErrClosed) {
			p.Errorf("after Stop: %v", err)
		}
	})
}

func TestAWalkerHasFewReadsAtAMember(t *testing.T) {
	withPair(t, func(p *pair) {
		held := p.disks[0].Hold(func(*blockdev.Request) bool { return true })
		p.scrub(superblock.Scrub{})
		time.Sleep(time.Minute)
		if backlog := p.mirror.Snapshot().Slots[0].Link.Backlog(); backlog != readsInFlight {
			p.Errorf("a member that does not answer was given %d reads", backlog)
		}
		p.disks[0].Intercept(nil)
		for len(held) > 0 {
			(<-held).Run()
		}
		if got := <-p.ended; got.Err != nil || p.disks[0].Counters().ReadBytes != columnBytes {
			p.Errorf("%+v, with %+v", got, p.disks[0].Counters())
		}
	})
}

func TestTheListForgetsOnlyTasksThatHaveEnded(t *testing.T) {
	ends := 0
	list := taskList{logger: slog.New(slog.DiscardHandler), onEnd: func(Progress) { ends++ }}
	running := list.begin(Rebuild, 0, "a", 1)
	for range 2 * tasksKept {
		task := list.begin(Scrub, -1, "", 1)
		list.end(task, nil)
		list.end(task, ErrStopped)
	}
	got := list.progress()
	if last := got[len(got)-1]; len(got) != tasksKept || got[0].ID != running.ID || last.ID != 2*tasksKept+1 || last.Err != nil || ends != 2*tasksKept {
		t.Errorf("%d tasks are kept, from %+v to %+v, and %d ended", len(got), got[0], last, ends)
	}
}
