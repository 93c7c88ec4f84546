package flashy

import "ssrd/internal/predict"

// Predictor implements predict.Predictor.
type Predictor struct {
	env     predict.Environment
	regions [1 << regionBits]region
	scans   scanTable
	pace    pace
}

// New returns a Predictor that has seen nothing.
func New(env predict.Environment) *Predictor {
	return &Predictor{env: env, pace: newPace()}
}

// Observe claims the reads of the scans that it prefetches for.
func (p *Predictor) Observe(read predict.Read, plan []predict.Range) ([]predict.Range, bool) {
	if read.Length <= 0 {
		return plan, false
	}
	p.pace.poll(read.Now)
	r := p.region(read.Offset)
	s, fits := p.scans.take(read)
	if !fits {
		s, fits = r.detect(read)
	}
	r.count(read, fits, p.pace.interval)
	if !fits {
		return plan, false
	}
	p.pace.note(&s, read)
	s.advance(read, p.pace.interval)
	patterned := r.patterned() || s.reads >= provenReads
	if patterned {
		plan = s.extend(p.pace.depthBytes(&s, p.env), plan)
	}
	p.scans.put(s)
	return plan, patterned
}

// Report feeds the scale factor.
func (p *Predictor) Report(outcome predict.Outcome) { p.pace.issuedBytes += outcome.IssuedBytes }

func (p *Predictor) region(offset int64) *region {
	number := offset / regionBytes
	r := &p.regions[hash(number, regionBits)]
	if r.number != number {
		*r = region{number: number}
	}
	return r
}

func hash(key int64, bits int) uint64 {
	const goldenRatio = 0x9e3779b97f4a7c15
	return uint64(key) * goldenRatio >> (64 - bits)
}
