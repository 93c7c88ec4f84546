package measure

import (
	"math"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/rig/bubble"
	"ssrd/internal/study/diskmodel"
)

const diskBytes = 4e12

// watched is a model disk that fails the test at any change, and may fail or hang after some reads.
type watched struct {
	*diskmodel.Live
	t         *testing.T
	name      string
	goodReads atomic.Int64
	failure   error
	held      chan *blockdev.Request
}

func (w *watched) Info() blockdev.Info {
	info := w.Live.Info()
	info.Name = w.name
	return info
}

func (w *watched) Submit(r *blockdev.Request) {
	switch bad := w.goodReads.Add(-1) < 0; {
	case r.Op != blockdev.OpRead || r.Offset < 0 || r.Offset+r.Length > diskBytes:
		w.t.Errorf("%s got operation %d for %d bytes at %d", w.name, r.Op, r.Length, r.Offset)
	case bad && w.failure != nil:
		go r.Completion.Done(w.failure)
	case bad && w.held != nil:
		w.held <- r
	default:
		w.Live.Submit(r)
	}
}

func configOf(t *testing.T, length time.Duration, models ...diskmodel.Model) Config {
	config := Config{Time: length, CacheBytes: 64 << 20, Seed: 1}
	t.Log("seed", config.Seed)
	for i, model := range models {
		config.Disks = append(config.Disks, &watched{Live: diskmodel.NewLive(model, diskBytes, 1, diskmodel.GoTimer), t: t, name: string(rune('a' + i))})
	}
	return config
}

func mustRun(t *testing.T, config Config) Report {
	began := time.Now()
	report, err := Run(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	if took := time.Since(began); took > config.Time {
		t.Errorf("it took %v of %v", took, config.Time)
	}
	return report
}

func TestFindsTheSettingsOfModelDisks(t *testing.T) {
	odd := diskmodel.Mechanics{Name: "odd", MeanSeek: 10 * time.Millisecond, OuterBytesPerSecond: 220e6, InnerBytesPerSecond: 90e6, QueueDepth: 1, ReadAheadBytes: 700 << 10}
	blind := diskmodel.Nearline()
	blind.Name, blind.ReadAheadBytes = "no read-ahead", 0
	for _, m := range []diskmodel.Mechanics{diskmodel.Nearline(), diskmodel.Desktop(), odd, blind} {
		bubble.Test(t, func(t *testing.T) {
			found := mustRun(t, configOf(t, 5*time.Minute, m)).Typical().Model("").(diskmodel.Mechanics)
			for what, c := range map[string][2]float64{
				"seek": {found.MeanSeek.Seconds(), m.MeanSeek.Seconds()}, "read-ahead": {float64(found.ReadAheadBytes), float64(m.ReadAheadBytes)},
				"outer rate": {found.OuterBytesPerSecond, m.OuterBytesPerSecond}, "inner rate": {found.InnerBytesPerSecond, m.InnerBytesPerSecond},
				"queue": {float64(found.QueueDepth), float64(m.QueueDepth)},
			} {
				if math.Abs(c[0]-c[1]) > 0.15*c[1] {
					t.Errorf("%v: the %s is %v, not %v", m, what, c[0], c[1])
				}
			}
		})
	}
}

func TestRunsTheLoadsAndPointsOutTheOddDisk(t *testing.T) {
	if testing.Short() {
		t.Skip("it reads 10 GB")
	}
	bubble.Test(t, func(t *testing.T) {
		report := mustRun(t, configOf(t, LeastTime, diskmodel.Nearline(), diskmodel.Desktop(), diskmodel.Nearline()))
		var text strings.Builder
		if err := report.Write(&text); err != nil {
			t.Fatal(err)
		}
		t.Logf("\n%s%v", &text, report.Warnings)
		if strings.Count(text.String(), "unlike") != 1 || !strings.Contains(text.String(), "b is unlike the others: its rate at the start is 18") {
			t.Error("only b is unlike the others")
		}
		// RAID 0 goes at the pace of its slowest disk.
		if rate := report.Loads[0].SSRD.BytesPerSecond; report.RAID != "RAID 0" || rate < 2*180e6 || rate > 3.1*180e6 {
			t.Errorf("%s gave one stream %v", report.RAID, rate)
		}
		if mixed := report.Loads[5].SSRD; mixed.RandomReadMs < 10 || len(report.Warnings) > 0 {
			t.Errorf("a random read took %v ms", mixed.RandomReadMs)
		}
	})
}

func TestDiskThatFailsOrHangsEndsTheRunUnwritten(t *testing.T) {
	// The reads run out while the disk is measured alone, and under the controller.
	for _, goodReads := range []int64{10, 1500} {
		for want, failure := range map[string]error{"cannot read b at byte": syscall.EIO, "b hangs": nil} {
			bubble.Test(t, func(t *testing.T) {
				config := configOf(t, LeastTime, diskmodel.Nearline(), diskmodel.Nearline())
				bad := config.Disks[1].(*watched)
				bad.failure, bad.held = failure, make(chan *blockdev.Request, 1000)
				bad.goodReads.Store(goodReads)
				if _, err := Run(t.Context(), config); err == nil || !strings.Contains(err.Error(), want) {
					t.Errorf("after %d reads: got %v, want %q", goodReads, err, want)
				}
				for range 100 { // so that the controller can close
					for time.Sleep(time.Second); len(bad.held) > 0; {
						(<-bad.held).Completion.Done(nil)
					}
				}
			})
		}
	}
}

func TestReadsThatAreTooFastAreDoubted(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		disks := []*disk{{Device: configOf(t, 0, diskmodel.Nearline()).Disks[0]}}
		for want, c := range map[string]struct{ randomMs, rate, load float64 }{
			"": {12, 200e6, 200e6}, "does not seek": {0.2, 200e6, 200e6}, "no one hard disk": {12, 2e9, 200e6}, "faster than all these": {12, 200e6, 400e6},
		} {
			report := Report{
				Disks: []Disk{{Measured: diskmodel.Measured{RandomReadMs: c.randomMs}, BytesPerSecond: []float64{c.rate}}},
				Loads: []Load{{Versus: &Speed{BytesPerSecond: c.load}}},
			}
			if got := strings.Join(report.doubts(disks), ""); !strings.Contains(got, want) || want == "" && got != "" {
				t.Errorf("got %q, want %q", got, want)
			}
		}
	})
}

func TestSlowDisksGiveTrueFiguresOrAskForTime(t *testing.T) {
	slow := diskmodel.HDD().Slowed(30)
	bubble.Test(t, func(t *testing.T) {
		if _, err := Run(t.Context(), configOf(t, LeastTime, slow, slow)); err == nil || !strings.Contains(err.Error(), "give it longer") {
			t.Errorf("got %v", err)
		}
		report := mustRun(t, configOf(t, 10*time.Minute, slow, slow))
		for _, l := range report.Loads {
			if l.SSRD.BytesPerSecond > 2*burstFactor*float64(slow.BytesPerSecond) {
				t.Errorf("%s: %v", l.Name, l.SSRD)
			}
		}
	})
}

func TestLatencyIsNotTakenForASeek(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		far := diskmodel.Profile{Name: "far", Latency: 5 * time.Millisecond, BytesPerSecond: 100e6}
		if found := mustRun(t, configOf(t, LeastTime, far)).Disks[0]; found.Seeks() || found.SeekMs > 0 {
			t.Errorf("found %+v", found)
		}
	})
}

// unmapped never says where its holes are.
type unmapped struct {
	blockdev.Device
	released chan struct{}
}

func (u unmapped) Extents(int64, int64) ([]blockdev.Extent, error) {
	<-u.released
	return nil, syscall.EIO
}

func TestSlowBlockStatusIsNotWaitedFor(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		config, released := configOf(t, LeastTime, diskmodel.Nearline()), make(chan struct{})
		defer close(released)
		config.Disks[0] = unmapped{config.Disks[0], released}
		mustRun(t, config)
	})
}
