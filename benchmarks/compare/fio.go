package main

import (
	"time"

	"ssrd/benchmarks/internal/fio"
)

// timing is how long a load runs before it is measured and while it is, by the clock. Its disks
// run slowdown times slower than life, so that the processor is not the limit.
type timing struct {
	settle, measure time.Duration
	slowdown        int
}

// timing takes the disks' own times.
func (b *bench) timing(settle, measure time.Duration, slowdown int) timing {
	byClock := func(d time.Duration) time.Duration { return b.lasting(time.Duration(int64(d) * int64(slowdown))) }
	return timing{byClock(settle), byClock(measure), slowdown}
}

// run returns the measured part of each logged job, scaled back to full speed.
func (t timing) run(runFio func(jobs string) (fio.Result, error), jobs string) (map[string]fio.Window, error) {
	result, err := runFio(fio.For(t.settle+t.measure) + jobs)
	windows := map[string]fio.Window{}
	for name, log := range result.Logs {
		windows[name] = log.Window(t.settle, t.measure, t.slowdown)
	}
	return windows, err
}
