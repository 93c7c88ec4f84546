package simulation

import (
	"runtime"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
)

// cacheMutant picks the flushes and the FUA that the disks ignore, as if ssrd had left them out.
type cacheMutant func(*cacheWorld, diskRequest) bool

const quickestMutant = "no flush of the members before room is freed"

// The disks cannot see why they are asked, so a mutant goes by what the clients wait for. Each
// leaves alone what the volume does for its own sake, or a catch would prove nothing.
var cacheMutants = map[string]cacheMutant{
	"no flush of the log for a FLUSH": func(w *cacheWorld, r diskRequest) bool {
		return r.flushesLog(w) && w.anyInFlight(isFlush) && !w.anyInFlight(hasFUA) && !w.anyInFlight(w.bypassesLog)
	},
	"no flush of the log for FUA": func(w *cacheWorld, r diskRequest) bool {
		return r.flushesLog(w) && w.anyInFlight(hasFUA) && !w.anyInFlight(isFlush) && !w.anyInFlight(w.bypassesLog)
	},
	"no flush of a cancel record": func(w *cacheWorld, r diskRequest) bool {
		return r.flushesLog(w) && w.anyInFlight(w.bypassesLog) && !w.anyInFlight(isFlush) && !w.anyInFlight(hasFUA)
	},
	"no flush of the log at a start": func(w *cacheWorld, r diskRequest) bool {
		return r.disk.copy != nil && r.Request.Op == blockdev.OpFlush && !w.serving()
	},
	"no FUA on a header that frees room": func(w *cacheWorld, r diskRequest) bool {
		return r.disk.copy != nil && r.Request.FUA && w.isLogging()
	},
	"no FUA on a header at a start": func(w *cacheWorld, r diskRequest) bool {
		return r.disk.copy != nil && r.Request.FUA && !w.serving()
	},
	quickestMutant: func(w *cacheWorld, r diskRequest) bool {
		return r.flushesMember(w) && !w.anyInFlight(isFlush)
	},
	"no flush of the members for a FLUSH": func(w *cacheWorld, r diskRequest) bool {
		return r.flushesMember(w) && w.anyInFlight(isFlush) && w.status.Log.UsedBytes == 0
	},
	"no FUA on a change that cancels a record": func(w *cacheWorld, r diskRequest) bool {
		return r.disk.copy == nil && r.Request.FUA && w.isLogging() && !w.anyInFlight(hasFUA) &&
			dataOffset <= r.Request.Offset && r.Request.Offset < dataOffset+w.columnBytes
	},
}

func isFlush(r *cacheRequest) bool { return r.Op == blockdev.OpFlush }
func hasFUA(r *cacheRequest) bool  { return r.FUA }

func (w *cacheWorld) isLogging() bool {
	return w.status.State == cachedisk.StateWriteBack && !w.stopping
}

func (r diskRequest) flushesLog(w *cacheWorld) bool {
	return r.disk.copy != nil && r.Request.Op == blockdev.OpFlush && w.isLogging()
}

// flushesMember is for volumes that keep no bitmap, and so never flush by themselves.
func (r diskRequest) flushesMember(w *cacheWorld) bool {
	return r.disk.copy == nil && r.Request.Op == blockdev.OpFlush && w.isLogging() && w.mirrors == 1 && !w.checksums
}

func TestCacheDiskCrashCatchesMutants(t *testing.T) {
	const mostSeeds = 3000
	mutants := cacheMutants
	if cacheSeedLimit() < mostSeeds {
		mutants = map[string]cacheMutant{quickestMutant: cacheMutants[quickestMutant]}
	}
	defer runtime.KeepAlive(make([]byte, 64<<20)) // so that the collector runs less often
	for name, m := range mutants {
		t.Run(name, func(t *testing.T) {
			for seed := range mostSeeds {
				// A seed that fails anyway would prove nothing.
				if err := runCacheSeed(t, seed, m, tally{}); err != nil && runCacheSeed(t, seed, nil, tally{}) == nil {
					t.Logf("caught by seed %d: %v", seed, err)
					return
				}
			}
			t.Error("no seed noticed")
		})
	}
}
