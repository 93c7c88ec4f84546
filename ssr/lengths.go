package ssr

import (
	"math"
	"math/bits"
)

const (
	// Run lengths are counted in classes, eight to each doubling, from 32 KiB to 1 GiB.
	classesPerDoubling = 8
	shortestClassBytes = 32 << 10
	lengthClasses      = 15*classesPerDoubling + 1
	// With nothing known, half of the runs end before they double, which is this share
	// in each class. The guess weighs as much as priorRuns real ones.
	priorEndShare = 0.083
	priorRuns     = 2
	// A class's counts are halved at this many runs, to follow the workload.
	rememberedRuns = 128
	// The costs are worked out again after this many changes to the counts.
	changesPerSolve = 32
)

// classLimit is the longest run of a class.
func classLimit(class int) int64 {
	return int64(classesPerDoubling+class%classesPerDoubling) * (shortestClassBytes / classesPerDoubling) << (class / classesPerDoubling)
}

// lengthClass is the first class whose limit the run does not exceed, or lengthClasses.
func lengthClass(runBytes int64) int {
	if runBytes <= shortestClassBytes {
		return 0
	}
	units := uint64(runBytes-1) / (shortestClassBytes / classesPerDoubling)
	doublings := bits.Len64(units/classesPerDoubling) - 1
	return min(doublings*classesPerDoubling+int(units>>doublings)-classesPerDoubling+1, lengthClasses)
}

// runLengths knows how long recent runs lasted, and from that how far a fetch should
// reach. A short fetch risks another seek, and a long one reads past the run's end.
// Both cost disk time, which is counted here in bytes of transfer.
type runLengths struct {
	passed, ended [lengthClasses]float32
	changes       int

	// solve fills these in, for a seek of seekBytes, and for fetches that are called off
	// overrunBytes past the end of their run.
	seekBytes, overrunBytes int64
	passShare               [lengthClasses]float64
	// restCost is the least expected cost of the rest of a run that is fetched up to the
	// limit of a class, and goes on.
	restCost [lengthClasses]float64
}

func (l *runLengths) grew(fromBytes, toBytes int64) {
	for class, last := lengthClass(fromBytes), lengthClass(toBytes); class < last; class++ {
		l.count(class, 1, 0)
	}
}

// countEnd takes 1 for a run that ended, and -1 for one that turned out to have paused.
func (l *runLengths) countEnd(runBytes int64, count float32) {
	if class := lengthClass(runBytes); class < lengthClasses {
		l.count(class, 0, count)
	}
}

func (l *runLengths) count(class int, passed, ended float32) {
	l.changes++
	passed, ended = l.passed[class]+passed, max(l.ended[class]+ended, 0)
	if passed+ended > rememberedRuns {
		passed, ended = passed/2, ended/2
	}
	l.passed[class], l.ended[class] = passed, ended
}

// solve works back from the longest runs, unless little has changed since it last did.
func (l *runLengths) solve(seekBytes, overrunBytes int64) {
	if l.changes < changesPerSolve && max(seekBytes-l.seekBytes, l.seekBytes-seekBytes) < seekBytes/8 {
		return
	}
	l.changes, l.seekBytes, l.overrunBytes = 0, seekBytes, overrunBytes
	for class := lengthClasses - 1; class >= 0; class-- {
		passed, ended := float64(l.passed[class]), float64(l.ended[class])
		l.passShare[class] = (passed + priorRuns*(1-priorEndShare)) / (passed + ended + priorRuns)
		_, cost := l.cheapestReach(class + 1)
		l.restCost[class] = float64(seekBytes-classLimit(class)) + cost
		if class == lengthClasses-1 {
			l.restCost[class] = float64(classLimit(class))
		}
	}
}

// cheapestReach returns the run length up to which a run in this class is best fetched,
// and the expected cost of the whole run's transfers and further seeks. It is zero past the last class.
func (l *runLengths) cheapestReach(class int) (runBytes int64, cost float64) {
	// A fetch is still going if the run had not ended overrunBytes earlier, in the class
	// behind. stop is the mean length at which it ends or is called off.
	var stop float64
	var previous int64
	for share, going, behind := 1.0, 1.0, class; class < lengthClasses; class++ {
		limit := classLimit(class)
		for ; behind < class && classLimit(behind)+l.overrunBytes <= limit; behind++ {
			calledOffAt := classLimit(behind) + l.overrunBytes
			stop, previous = stop+going*float64(calledOffAt-previous), calledOffAt
			going *= l.passShare[behind]
		}
		stop, previous = stop+going*float64(limit-previous), limit
		if runBytes > 0 && stop >= cost {
			break
		}
		share *= l.passShare[class]
		if candidate := stop + share*l.restCost[class]; runBytes == 0 || candidate < cost {
			runBytes, cost = limit, candidate
		}
	}
	return runBytes, cost
}

// bestFetch is the length of the next fetch for a run that has been fetched up to runBytes.
func (l *runLengths) bestFetch(runBytes int64) int64 {
	if reachBytes, _ := l.cheapestReach(lengthClass(runBytes + 1)); reachBytes > 0 {
		return reachBytes - runBytes
	}
	return math.MaxInt64
}

// chanceToPass is the share of the runs of fromBytes that grow beyond toBytes.
func (l *runLengths) chanceToPass(fromBytes, toBytes int64) float64 {
	share := 1.0
	for class := lengthClass(fromBytes); class < lengthClasses && classLimit(class) <= toBytes; class++ {
		share *= l.passShare[class]
	}
	return share
}
