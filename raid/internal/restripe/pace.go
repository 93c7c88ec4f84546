package restripe

import (
	"time"

	"ssrd/internal/disk/blockdev"
)

const (
	// A batch's range cannot be written until it ends. It is sized to take idleBatchTime, or beside clients
	// busyBatchTime. On disks so slow that little of that would be left for the data, it takes some commits' time.
	idleBatchTime, idleCommits = 2 * time.Second, 60
	busyBatchTime, busyCommits = 400 * time.Millisecond, 12
	// largestBatchBytes is reached only in holes.
	largestBatchBytes = 64 << 30
	// Clients count as present from busyRequests during one batch. The rest is then yieldFactor times as long as that took.
	busyRequests = 4
	yieldFactor  = 2
)

// pace sizes the batches and the rests between them. It does no I/O.
type pace struct {
	leastBytes int64
	// rateBytesPerSecond is for the whole volume, or 0.
	rateBytesPerSecond int64

	batchBytes int64
	batchTime  time.Duration
}

// batchResult is what a batch has done. workBytes leaves out the holes that cost nothing.
type batchResult struct {
	movedBytes, workBytes int64
	took, commitTook      time.Duration
	clientRequests        uint64
}

func newPace(leastBytes, rateBytesPerSecond int64) pace {
	p := pace{leastBytes: leastBytes, rateBytesPerSecond: rateBytesPerSecond}
	p.restart()
	return p
}

// restart makes batches small again, so that they get as close to a bad block as they can.
func (p *pace) restart() { p.batchBytes, p.batchTime = p.leastBytes, idleBatchTime }

// allows reports whether a batch may take another step. It ends one that was sized in holes, and has met data.
func (p *pace) allows(elapsed time.Duration, workBytes int64) bool {
	return workBytes == 0 || elapsed < p.batchTime && p.timeAtRate(workBytes) < p.batchTime
}

func (p *pace) timeAtRate(bytes int64) time.Duration {
	if p.rateBytesPerSecond <= 0 {
		return 0
	}
	return time.Duration(float64(bytes) / float64(p.rateBytesPerSecond) * float64(time.Second))
}

// restAfter also sizes the next batch.
func (p *pace) restAfter(r batchResult) (rest time.Duration) {
	if p.batchTime = max(idleBatchTime, idleCommits*r.commitTook); r.clientRequests >= busyRequests {
		p.batchTime, rest = max(busyBatchTime, busyCommits*r.commitTook), yieldFactor*r.took
	}
	cost := max(r.took, p.timeAtRate(r.workBytes), time.Millisecond)
	fitting := float64(r.movedBytes) * min(float64(p.batchTime)/float64(cost), 2)
	p.batchBytes = min(max(blockdev.RoundDown(int64(fitting)), p.leastBytes), largestBatchBytes)
	return max(rest, p.timeAtRate(r.workBytes)-r.took)
}
