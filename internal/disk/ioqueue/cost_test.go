package ioqueue

import (
	"math/rand/v2"
	"testing"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/study/diskmodel"
)

const modelBytes = 1 << 40

// pair is two mirrors on model disks.
type pair struct {
	clock  clock.Virtual
	disks  diskmodel.Set
	queues [2]*Queue
	random *rand.Rand
}

func newPair(t *testing.T, profile diskmodel.Profile) *pair {
	const seed = 1
	t.Log("seed", seed)
	p := &pair{random: rand.New(rand.NewPCG(seed, seed))}
	p.disks = diskmodel.NewSet(&p.clock, profile, 2, modelBytes)
	p.queues = [2]*Queue{New(p.disks[0]), New(p.disks[1])}
	return p
}

func ignored(offset, length int64) *blockdev.Request {
	return &blockdev.Request{Offset: offset, Length: length, Completion: blockdev.CompletionFunc(func(error) {})}
}

// readAtRandom does rounds of depth reads, each from the cheaper mirror, and counts them by mirror.
func (p *pair) readAtRandom(rounds, depth int) (counts [2]int) {
	for range rounds {
		for range depth {
			offset, chosen := p.random.Int64N(modelBytes), 0
			if p.queues[1].Cost(offset, 4096, false) < p.queues[0].Cost(offset, 4096, false) {
				chosen = 1
			}
			counts[chosen]++
			p.queues[chosen].Submit(ignored(offset, 4096))
			p.queues[chosen].Kick()
		}
		p.clock.Drain()
	}
	return counts
}

func TestMeasuresTheMember(t *testing.T) {
	for _, profile := range []diskmodel.Profile{diskmodel.HDD(), diskmodel.HDD().Slowed(10), diskmodel.SSD(), diskmodel.Network()} {
		p := newPair(t, profile)
		q := p.queues[0]
		if q.Pace().Seek != 0 || q.ServiceTime(piece) != 0 {
			t.Errorf("%v: times are known before any read", profile)
		}
		for i := range int64(32) {
			q.Prefetch(ignored(i*piece, piece))
		}
		q.Kick()
		p.clock.Drain()
		p.readAtRandom(100, 8)
		for _, length := range []int64{0, 8 << 20} {
			want := profile.Seek + profile.Latency + time.Duration(length*1e9/profile.BytesPerSecond)
			if got := q.ServiceTime(length); (got - want).Abs() > want/10 {
				t.Errorf("%v: %d bytes take %v, want %v", profile, length, got, want)
			}
		}
	}
}

func TestSlowMirrorIsAvoidedUntilItRecovers(t *testing.T) {
	for slow := range 2 {
		p := newPair(t, diskmodel.HDD())
		p.readAtRandom(100, 4)
		p.disks[slow].(*diskmodel.Disk).SetProfile(diskmodel.HDD().Slowed(10))
		p.readAtRandom(20, 4)
		if counts := p.readAtRandom(5000, 1); counts[slow] == 0 || counts[slow] > 25 {
			t.Errorf("mirror %d is slow, and should be tried only now and then: %v", slow, counts)
		}
		p.disks[slow].(*diskmodel.Disk).SetProfile(diskmodel.HDD())
		p.readAtRandom(1000, 1)
		if counts := p.readAtRandom(100, 4); counts[slow] != 200 {
			t.Errorf("mirror %d has recovered, and should serve half: %v", slow, counts)
		}
	}
}

func TestOverdueRequestRaisesTheCost(t *testing.T) {
	hung, busy := newRig(t, 0), newRig(t, 0)
	hung.Submit(hung.read(10))
	for name := range int64(32) {
		busy.Submit(busy.read(10 * name))
	}
	if hung.Cost(0, 4096, false) >= busy.Cost(0, 4096, false) {
		t.Error("the shorter queue should be cheaper at first")
	}
	hung.clock.RunUntil(20 * time.Millisecond)
	for _, prefetch := range []bool{false, true} {
		if hung.Cost(0, piece, prefetch) <= busy.Cost(0, piece, prefetch) {
			t.Errorf("prefetch %v: the mirror that does not answer is still the cheaper", prefetch)
		}
	}
}

func TestStridedReadsMeasureTheMember(t *testing.T) {
	p := newPair(t, diskmodel.HDD())
	for mirror, q := range p.queues {
		for i := range int64(128) {
			q.Prefetch(ignored(int64(mirror)<<30+i*256<<10, 16<<10))
		}
		q.Kick()
	}
	p.clock.Drain()
	// Only the second has had to seek.
	if first, second := p.queues[0].Cost(1<<35, 32<<20, true), p.queues[1].Cost(1<<35, 32<<20, true); first < second*3/4 || first > second*5/4 {
		t.Errorf("equal disks cost %d and %d", first, second)
	}
}
