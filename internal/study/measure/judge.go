package measure

import (
	"fmt"
	"slices"

	"ssrd/internal/study/diskmodel"
)

const (
	// Disks of one model differ by up to a tenth, and so do two short measurements of one.
	unlikeFactor = 1.3
	// fastestHardDiskBytesPerSecond is beyond one with two actuators.
	fastestHardDiskBytesPerSecond = 700e6
	// A load may be this much faster than all disks together, by what was prefetched before it was counted.
	burstFactor = 1.25
)

// Typical has the median of each figure. Of two in the middle it takes the better.
func (r Report) Typical() diskmodel.Measured {
	median := func(figure func(Disk) float64) float64 {
		var values []float64
		for _, d := range r.Disks {
			values = append(values, figure(d))
		}
		slices.Sort(values)
		return values[len(values)/2]
	}
	return diskmodel.Measured{
		SizeBytes:           int64(median(func(d Disk) float64 { return float64(d.SizeBytes) })),
		OuterBytesPerSecond: median(func(d Disk) float64 { return d.OuterBytesPerSecond }),
		InnerBytesPerSecond: median(func(d Disk) float64 { return d.InnerBytesPerSecond }),
		RandomReadMs:        -median(func(d Disk) float64 { return -d.RandomReadMs }),
		QueueGain:           median(func(d Disk) float64 { return d.QueueGain }),
		ReadAheadBytes:      int64(median(func(d Disk) float64 { return float64(d.ReadAheadBytes) })),
	}
}

func markUnlike(disks []Disk) {
	typical := Report{Disks: disks}.Typical()
	for i := range disks {
		d := &disks[i]
		d.Unlike = []string{}
		compare := func(what, unit string, own, usual float64) {
			if own > usual*unlikeFactor || usual > own*unlikeFactor {
				d.Unlike = append(d.Unlike, fmt.Sprintf("%s is %s%s, against %s", what, figure(own), unit, figure(usual)))
			}
		}
		compare("its rate at the start", " MB/s", d.OuterBytesPerSecond/1e6, typical.OuterBytesPerSecond/1e6)
		compare("its rate at the end", " MB/s", d.InnerBytesPerSecond/1e6, typical.InnerBytesPerSecond/1e6)
		compare("a random read", " ms", d.RandomReadMs, typical.RandomReadMs)
		compare("its gain from queueing", "", d.QueueGain, typical.QueueGain)
		compare("its read-ahead", " KiB", float64(d.ReadAheadBytes>>10), float64(typical.ReadAheadBytes>>10))
	}
}

// doubts name the figures that are too good to be true.
func (r Report) doubts(disks []*disk) (doubts []string) {
	var allBytesPerSecond float64
	for i, d := range r.Disks {
		if cause := whyTooFast(d, disks[i]); cause != "" {
			doubts = append(doubts, fmt.Sprintf("reads of %s are too fast to be true: %s", d.Name, cause))
		}
		allBytesPerSecond += slices.Max(d.BytesPerSecond)
	}
	exceeds := func(s *Speed) bool { return s != nil && s.BytesPerSecond > burstFactor*allBytesPerSecond }
	if slices.ContainsFunc(r.Loads, func(l Load) bool { return exceeds(l.SSRD) }) {
		doubts = append(doubts, "ssrd was faster than all the disks together, so it has read from its cache; give it a longer --time or a smaller --cache")
	}
	if slices.ContainsFunc(r.Loads, func(l Load) bool { return exceeds(l.Versus) }) {
		doubts = append(doubts, r.Versus+" was faster than all these disks together, so it has other disks or has read from a cache")
	}
	return doubts
}

func whyTooFast(d Disk, device *disk) string {
	switch info := device.Info(); {
	case device.hasHoles.Load():
		return "parts of it were never written, and are read without a disk"
	case info.Buffered:
		return "its file system has no direct I/O, so they may come from memory"
	case info.Rotational && !d.Seeks():
		return "it says that it is a hard disk, yet does not seek; a cache may be answering"
	case d.Seeks() && slices.Max(d.BytesPerSecond) > fastestHardDiskBytesPerSecond:
		return "no one hard disk has that rate; a cache may be answering"
	}
	return ""
}
