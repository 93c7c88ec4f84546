package statusview

import (
	"strings"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/control"
	"ssrd/internal/disk/activity"
	"ssrd/raid"
)

// busyFor has had the same load since its start.
func busyFor(seconds int64) control.Status {
	load := activity.Totals{
		Reads:   activity.Requests{Count: 200 * seconds, Bytes: seconds << 20, Seconds: 1.6 * float64(seconds)},
		Flushes: activity.Requests{Count: seconds / 2, Seconds: 0.0001 * float64(seconds)}, BusySeconds: 0.75 * float64(seconds),
	}
	s := control.Status{
		Status:     raid.Status{Members: []raid.MemberStatus{{UUID: "u", Path: "a\tb", Activity: load}}},
		CacheDisks: &cachedisk.Status{Disks: []cachedisk.DiskStatus{{Path: "ssd"}}, Reads: cachedisk.ReadStatus{Misses: 1000}},
		Activity:   load, Server: control.ServerStatus{UptimeSeconds: float64(seconds)},
	}
	s.Reads.Bytes, s.Reads.HitBytes = 1000+4*seconds, seconds
	return s
}

func TestIOStatShowsTheIntervalAlone(t *testing.T) {
	const want = `READS/s WRITES/s FLUSHES/s READ/s WRITTEN/s R_WAIT W_WAIT F_WAIT BUSY
volume 200 0 0.5 1.0 MiB 0 B 8.0ms - 200us 75%
slot 0 200 0 0.5 1.0 MiB 0 B 8.0ms - 200us 75% "a\tb"
cache 0 0 0 0 B 0 B - - - 0% ssd
Hits in 4.0 s: memory 25%, cache disks -`
	got := NewIOStat(busyFor(104), busyFor(100)).String()
	if strings.Join(strings.Fields(got), " ") != strings.Join(strings.Fields(want), " ") {
		t.Errorf("got\n%s", got)
	}
	if restarted := NewIOStat(busyFor(2), busyFor(100)); restarted.Seconds != 2 || restarted.Volume.Reads.PerSecond != 200 {
		t.Errorf("after a restart: %+v", restarted)
	}
}
