package flashy

import (
	"time"

	"ssrd/internal/predict"
)

const (
	pollingInterval    = 500 * time.Millisecond
	minScale, maxScale = 0.25, 8
	// The scale rises when more than this share of scans' bytes had to wait.
	waitedPercent = 5
)

// tally is what happened in one polling interval.
type tally struct {
	linearBytes int64 // read by scans
	waitedBytes int64 // of those, planned but not there in time
	randomBytes int64 // read from the disks outside any scan
	issuedBytes int64

	reads          int64
	sumUtilisation float64
}

// pace holds the scale factor, which all scans share.
type pace struct {
	env               predict.Environment
	interval          int64 // its number
	began             time.Duration
	current, previous tally
	scale             float64
	// diskScale is the scale at which prefetch would take all that the disks have left.
	diskScale float64
}

func newPace(env predict.Environment) pace { return pace{env: env, scale: 1, diskScale: maxScale} }

// poll ends the interval if it is due, and samples the disks.
func (p *pace) poll(now time.Duration) {
	if now-p.began >= pollingInterval {
		p.scale, p.diskScale = p.current.adjust(p.scale), p.current.diskScale()
		p.previous, p.current = p.current, tally{}
		p.interval, p.began = p.interval+1, now
	}
	p.current.reads++
	p.current.sumUtilisation += p.env.Utilisation()
}

func (p *pace) countRandom(read predict.Read) { p.current.randomBytes += read.MissBytes }

func (p *pace) countLinear(read predict.Read, planned bool) {
	p.current.linearBytes += read.Length
	if planned && (read.Late || read.MissBytes > 0) {
		p.current.waitedBytes += read.Length
	}
}

// allowedScale is the scale under its ceilings. All scans together get half the room.
func (p *pace) allowedScale() float64 {
	linearBytes := max(p.current.linearBytes, p.previous.linearBytes, 1)
	return min(p.scale, p.diskScale, float64(p.env.RoomBytes/2)/float64(linearBytes))
}

// adjust is the paper's feedback.
func (t *tally) adjust(scale float64) float64 {
	switch {
	case 100*t.waitedBytes > waitedPercent*t.linearBytes:
		return min(scale*2, maxScale)
	case t.waitedBytes == 0 && t.issuedBytes > t.linearBytes:
		return max(scale*0.75, minScale)
	default:
		return scale
	}
}

// diskScale takes the random reads off the disks' throughput. The paper measures
// that throughput once, with a large file. Members differ and seeks dominate, so
// here it is inferred from how busy the last interval's reads kept them.
func (t *tally) diskScale() float64 {
	if t.linearBytes == 0 || t.sumUtilisation == 0 {
		return maxScale
	}
	utilisation := t.sumUtilisation / float64(t.reads)
	capacityBytes := float64(t.linearBytes+t.randomBytes) / utilisation
	return (capacityBytes - float64(t.randomBytes)) / float64(t.linearBytes)
}
