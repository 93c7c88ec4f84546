package predicttest

import (
	"math/rand/v2"
	"testing"
	"time"

	"ssrd/internal/predict"
)

// maxPlanRanges is more than any predictor may ask for after one read.
const maxPlanRanges = 64

// mixedLoad is a loop of random reads, and of scans of every pattern that run into
// both ends of the volume.
func mixedLoad() []predict.Read {
	random := rand.New(rand.NewPCG(1, 1))
	var reads []predict.Read
	for len(reads) < 20000 {
		length := 512 * random.Int64N(64)
		offset := [...]int64{random.Int64N(1 << 20), random.Int64N(volumeBytes), volumeBytes - random.Int64N(1<<20)}[random.IntN(3)]
		step := length * (random.Int64N(7) - 3)
		for i := random.Int64N(1 << random.IntN(8)); i >= 0 && offset >= 0 && offset+length <= volumeBytes; i-- {
			reads = append(reads, predict.Read{Offset: offset, Length: length, MissBytes: length * int64(random.IntN(20)/19)})
			offset += step
		}
	}
	return reads
}

// driver shows a predictor the mixed load, over and over.
type driver struct {
	predictor predict.Predictor
	reads     []predict.Read
	count     int
	plan      []predict.Range
}

func newDriver(build Builder) *driver {
	return &driver{predictor: build(Environment()), reads: mixedLoad(), plan: make([]predict.Range, 1, 1+maxPlanRanges)}
}

// step leaves plan[0] as an earlier predictor's range.
func (d *driver) step() {
	read := d.reads[d.count%len(d.reads)]
	d.count++
	read.Now = time.Duration(d.count) * time.Millisecond
	d.plan, _ = d.predictor.Observe(read, d.plan[:1])
	d.predictor.Report(predict.Outcome{IssuedBytes: read.Length, UsedBytes: read.Length})
}

// CheckContract tests what every predictor owes the controller: short plans of real
// ranges, appended to what was there, with no allocation once it is warm.
func CheckContract(t *testing.T, build Builder) {
	d := newDriver(build)
	planned := 0
	loop := func() {
		for range d.reads {
			d.step()
			if len(d.plan) > 1+maxPlanRanges || d.plan[0] != (predict.Range{}) {
				t.Fatalf("read %d made the plan %v", d.count, d.plan)
			}
			for _, r := range d.plan[1:] {
				if planned++; r.Offset < 0 || r.Length < 0 {
					t.Fatalf("read %d planned %+v", d.count, r)
				}
			}
		}
	}
	if allocations := testing.AllocsPerRun(2, loop); allocations != 0 {
		t.Errorf("%v allocations in %d reads", allocations, len(d.reads))
	}
	if planned == 0 {
		t.Error("nothing was planned")
	}
}

// Benchmark times one read of a mixed load.
func Benchmark(b *testing.B, build Builder) {
	d := newDriver(build)
	b.ReportAllocs()
	for b.Loop() {
		d.step()
	}
}
