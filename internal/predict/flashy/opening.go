package flashy

import (
	"math/bits"

	"ssrd/internal/predict"
)

const (
	guessBits = 10
	// A length class remembers about this many guesses.
	guessMemory = 64
	// Below the threshold a class is only probed: often if it is near, else rarely.
	nearProbeReads = 8
	farProbeReads  = 256
)

// openings prefetches the second read of a forward run, which no pattern can reveal.
// Clients cut long transfers into reads of one fixed length, so a read of that length
// is usually continued, and a read of another is not. The paper's threshold is
// applied to each class of length.
//
// It learns from the fate of its own guesses, since SSR claims the second read.
type openings struct {
	classes [2 * 64]lengthClass
	guesses [1 << guessBits]guess
	// offered counts only once it is issued: it may be cached, or cut by the brake.
	offered guess
}

type guess struct {
	class  *lengthClass // nil for no guess
	offset int64
}

type lengthClass struct {
	issued, used int
	skipped      int
}

// classOf keeps the powers of two apart from the lengths between them.
func (o *openings) classOf(length int64) *lengthClass {
	index := 2 * bits.Len64(uint64(length))
	if length&(length-1) != 0 {
		index++
	}
	return &o.classes[index]
}

func (o *openings) guess(read predict.Read, plan []predict.Range) []predict.Range {
	class := o.classOf(read.Length)
	if read.MissBytes == 0 && read.PrefetchedBytes == 0 || !class.due() {
		return plan
	}
	o.offered = guess{class: class, offset: read.End()}
	return append(plan, predict.Range{Offset: read.End(), Length: read.Length})
}

func (o *openings) withdraw() { o.offered = guess{} }

func (o *openings) report(outcome predict.Outcome) {
	if class := o.offered.class; class != nil && outcome.IssuedBytes > 0 {
		if class.issued++; class.issued >= guessMemory {
			class.issued, class.used = class.issued/2, class.used/2
		}
		o.guesses[hash(o.offered.offset, guessBits)] = o.offered
		o.withdraw()
	}
	offset := outcome.UsedBy.Offset
	if g := &o.guesses[hash(offset, guessBits)]; g.class != nil && g.offset == offset && outcome.UsedBy.Length > 0 {
		g.class.used++
		*g = guess{}
	}
}

// due reports whether this read of the class gets a guess. One success in two is
// assumed beforehand, so a new class starts by probing.
func (c *lengthClass) due() bool {
	percent := 100 * (c.used + 1) / (c.issued + 2)
	c.skipped++
	switch {
	case percent >= thresholdPercent:
	case percent >= thresholdPercent/3 && c.skipped >= nearProbeReads:
	case c.skipped >= farProbeReads:
	default:
		return false
	}
	c.skipped = 0
	return true
}
