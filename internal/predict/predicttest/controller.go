package predicttest

import (
	"time"

	"ssrd/internal/predict"
)

const (
	pageBytes   = 4096
	volumeBytes = 1 << 40
	roomBytes   = 48 << 20
)

type page struct {
	unread  bool
	arrives time.Duration
}

// controller stands in for the array, with a cache of no limit.
type controller struct {
	predictor    predict.Predictor
	pages        map[int64]page
	now          time.Duration
	gap, latency time.Duration
	utilisation  float64
}

// Environment is a 1 TiB volume on idle disks, with 48 MiB of room.
func Environment() predict.Environment {
	return predict.Environment{VolumeBytes: volumeBytes, RoomBytes: roomBytes, Utilisation: func() float64 { return 0 }, Virtual: true}
}

func newController(build Builder) *controller {
	c := &controller{pages: map[int64]page{}, gap: time.Millisecond}
	env := Environment()
	env.Utilisation = func() float64 { return c.utilisation }
	c.predictor = build(env)
	return c
}

// arrive puts a read through the cache, and reports what prefetch it used.
func (c *controller) arrive(offset, length int64) predict.Read {
	c.now += c.gap
	read := predict.Read{Offset: offset, Length: length, Now: c.now}
	var usedBytes int64
	for number := offset / pageBytes; number*pageBytes < read.End(); number++ {
		bytes := min((number+1)*pageBytes, read.End()) - max(number*pageBytes, offset)
		held, ok := c.pages[number]
		if !ok {
			read.MissBytes += bytes
		}
		if held.unread {
			read.PrefetchedBytes += bytes
			usedBytes += pageBytes
		}
		read.Late = read.Late || held.arrives > c.now
		c.pages[number] = page{}
	}
	if usedBytes > 0 {
		c.predictor.Report(predict.Outcome{UsedBytes: usedBytes, UsedBy: predict.Range{Offset: offset, Length: length}})
	}
	return read
}

func (c *controller) issue(plan []predict.Range) (issuedBytes int64) {
	for _, r := range plan {
		for number := max(r.Offset, 0) / pageBytes; number*pageBytes < min(r.Offset+r.Length, volumeBytes); number++ {
			if _, ok := c.pages[number]; !ok {
				c.pages[number] = page{unread: true, arrives: c.now + c.latency}
				issuedBytes += pageBytes
			}
		}
	}
	if issuedBytes > 0 {
		c.predictor.Report(predict.Outcome{IssuedBytes: issuedBytes})
	}
	return issuedBytes
}

func (c *controller) evict() (wastedBytes int64) {
	for _, held := range c.pages {
		if held.unread {
			wastedBytes += pageBytes
		}
	}
	clear(c.pages)
	c.predictor.Report(predict.Outcome{WastedBytes: wastedBytes})
	return wastedBytes
}
