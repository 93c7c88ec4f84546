package mirror

import (
	"sync/atomic"
	"time"
)

const (
	// A read is late after lateFactor times what another copy would need, and minLateness.
	lateFactor  = 3
	minLateness = 25 * time.Millisecond
	// One read in readsPerHedge may be sent again, and hedgeBurst at once. All those on a
	// disk that is stuck may.
	readsPerHedge = 20
	hedgeBurst    = 16
	shortestLook  = minLateness / 2
	longestLook   = time.Second
)

// hedger gives up reads that are late on one active copy, so that they go to another.
type hedger struct {
	awake atomic.Bool
	wake  chan struct{}
	// These belong to its goroutine.
	credit, seenRequests uint64
}

// rouse follows the start of a read that may be hedged.
func (h *hedger) rouse() {
	if !h.awake.Load() && !h.awake.Swap(true) {
		select {
		case h.wake <- struct{}{}:
		default:
		}
	}
}

// run looks at the reads in flight, less often the longer nothing new arrives.
func (h *hedger) run(m *Mirror) {
	h.credit = hedgeBurst * readsPerHedge
	timer := time.NewTimer(longestLook)
	defer timer.Stop()
	// pause is 0 while no read is in flight. Each wake brings it back to the shortest.
	for pause := time.Duration(0); ; {
		wake, due := h.wake, timer.C
		if timer.Reset(pause); pause == 0 {
			due = nil
		} else if pause == shortestLook {
			wake = nil
		}
		select {
		case <-m.Closed:
			return
		case <-wake:
			pause = shortestLook
		case <-due:
			h.awake.Store(false)
			if pause = min(pause*3/2, longestLook); h.look(m) == 0 {
				pause = 0
			}
		}
	}
}

// look returns how many reads may yet become late.
func (h *hedger) look(m *Mirror) (left int) {
	active, requests := m.view().Active, m.requests.Load()
	h.credit, h.seenRequests = min(h.credit+requests-h.seenRequests, hedgeBurst*readsPerHedge), requests
	if len(active) < 2 {
		return 0
	}
	for i, t := range active {
		other := active[(i+1)%len(active)].Link
		queued, usable := float64(1+other.Backlog()), !other.Late()
		seek, perMiB := other.SeekTime(), other.ServiceTime(1<<20)
		left += t.Link.GiveUpLateReads(func(lengthBytes int64, age time.Duration, stuck bool) bool {
			needed := time.Duration(queued * (float64(seek) + float64(perMiB)*float64(lengthBytes)/(1<<20)))
			if !usable || age < max(minLateness, lateFactor*needed) || !stuck && h.credit < readsPerHedge {
				return false
			}
			h.credit -= min(h.credit, readsPerHedge)
			return true
		})
	}
	return left
}
