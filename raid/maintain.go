package raid

import (
	"time"

	"ssrd/raid/internal/mirror"
)

const (
	// sweepPeriod is how often idle bits are cleared. A bit stays for one to two periods
	// after its last write.
	sweepPeriod = 5 * time.Second
	// generationPeriod is how often the generation advances while the volume is written. A member
	// that has gone back further is known as a whole; each advance costs two flushes.
	generationPeriod = time.Minute
	// lapRestFactor leaves clients two thirds of the disks' time during a lap of the checksum table.
	lapRestFactor = 2
)

func startMaintenance(v *Volume) {
	for _, m := range v.mirrors() {
		countChecksums(v, m)
	}
	v.background.Go(func() { watchMembers(v) })
	if !v.metadata.Persistent() {
		return
	}
	for _, m := range v.mirrors() {
		startTending(v, m)
	}
	v.background.Go(func() { recordFailures(v) })
	v.background.Go(func() {
		for v.background.Sleep(generationPeriod) {
			_ = v.metadata.Advance() // the member that fails it says so
		}
	})
	v.background.Go(func() { rejoin(v.roster) })
	resumeScrub(v)
	v.restriper.startIfDue()
}

func countChecksums(v *Volume, m *mirror.Mirror) {
	if table := m.Table; table != nil {
		v.background.Go(func() {
			for table.Count(m.Open) != nil && v.background.Sleep(sweepPeriod) {
			}
		})
	}
}

func startTending(v *Volume, m *mirror.Mirror) {
	v.background.Sync(m)
	v.background.Go(func() { tend(v, m) })
	if m.Table != nil {
		v.background.Go(func() { tendTable(v, m) })
	}
}

// tend clears a mirror's idle bits, and restarts its sync when one is due. Its errors are
// those of a last good member, which are logged where they happen.
func tend(v *Volume, m *mirror.Mirror) {
	for v.background.Sleep(sweepPeriod) {
		_ = m.Sweeper.Sweep(false, m.Open)
		v.background.SyncIfDue(m)
	}
}

// tendTable writes the checksums that wait. That can take minutes, during which sweeps must go on.
func tendTable(v *Volume, m *mirror.Mirror) {
	var traffic mirror.Traffic
	for upkeep := &m.Table.Upkeep; v.background.Sleep(sweepPeriod); {
		if quiet := traffic.Requests(m) == 0; upkeep.Waiting() && (quiet || upkeep.Due()) {
			_ = upkeep.Lap(yielding(v, m)) // they go on waiting
		}
	}
}

// yielding rests between the batches of a lap while there are clients, who can hardly pass one.
func yielding(v *Volume, m *mirror.Mirror) (goOn func() bool) {
	var traffic mirror.Traffic
	var began time.Time
	return func() bool {
		if traffic.Requests(m) > 0 && !began.IsZero() && !m.Table.Upkeep.Urgent() {
			v.background.Sleep(min(lapRestFactor*time.Since(began), sweepPeriod))
		}
		began = time.Now()
		return m.Open()
	}
}

// recordFailures makes a failure durable even if no request is waiting for that.
func recordFailures(v *Volume) {
	ticker := time.NewTicker(sweepPeriod)
	defer ticker.Stop()
	for {
		select {
		case <-v.background.Stopping():
			return
		case <-v.shared.Dropped:
		case <-ticker.C:
		}
		_ = v.metadata.Commit() // tried again at the next tick
	}
}
