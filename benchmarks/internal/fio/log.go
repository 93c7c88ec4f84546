package fio

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

type request struct {
	end, latency time.Duration
	bytes        int64
}

// Log is a job's requests, in order of their ends.
type Log []request

func parseLogs(text string) (map[string]Log, error) {
	logs := map[string]Log{}
	name := ""
	for line := range strings.Lines(text) {
		fields := strings.Split(strings.TrimSpace(line), ", ")
		if len(fields) == 1 {
			name = fields[0]
			continue
		}
		var numbers [4]int64 // milliseconds, latency in nanoseconds, direction, bytes
		for i := range numbers {
			var err error
			if numbers[i], err = strconv.ParseInt(fields[min(i, len(fields)-1)], 10, 64); err != nil || i >= len(fields) {
				return nil, fmt.Errorf("fio's log has %q", line)
			}
		}
		logs[name] = append(logs[name], request{time.Duration(numbers[0]) * time.Millisecond, time.Duration(numbers[1]), numbers[3]})
	}
	for _, log := range logs {
		slices.SortFunc(log, func(a, b request) int { return cmp.Compare(a.end, b.end) })
	}
	return logs, nil
}

// End is when the last request ended.
func (l Log) End() time.Duration {
	if len(l) == 0 {
		return 0
	}
	return l[len(l)-1].end
}

// Window is the requests that ended in a span of time. Its times are at full speed, from its start.
type Window struct {
	requests Log
	length   time.Duration
}

// Window takes a span by the clock, of a job whose disks ran slowdown times slower than life.
func (l Log) Window(from, length time.Duration, slowdown int) Window {
	scaled := func(d time.Duration) time.Duration { return time.Duration(int64(d) / int64(slowdown)) }
	w := Window{length: scaled(length)}
	for _, each := range l {
		if from <= each.end && each.end < from+length {
			w.requests = append(w.requests, request{scaled(each.end - from), scaled(each.latency), each.bytes})
		}
	}
	return w
}

// PerSecond counts requests.
func (w Window) PerSecond() float64 { return float64(len(w.requests)) / w.length.Seconds() }

// MegabytesPerSecond counts their bytes.
func (w Window) MegabytesPerSecond() float64 {
	var bytes int64
	for _, each := range w.requests {
		bytes += each.bytes
	}
	return float64(bytes) / 1e6 / w.length.Seconds()
}

// MeanMilliseconds is of their latencies. It is NaN if there are none.
func (w Window) MeanMilliseconds() float64 {
	var sum time.Duration
	for _, each := range w.requests {
		sum += each.latency
	}
	return milliseconds(sum) / float64(len(w.requests))
}

// QuantileMilliseconds is the latency that a share of them did not exceed. It is NaN if there are none.
func (w Window) QuantileMilliseconds(share float64) float64 {
	if len(w.requests) == 0 {
		return math.NaN()
	}
	sorted := slices.SortedFunc(slices.Values(w.requests), func(a, b request) int { return cmp.Compare(a.latency, b.latency) })
	return milliseconds(sorted[int(math.Ceil(share*float64(len(sorted)-1)))].latency)
}

// LongestPauseMilliseconds is the longest time in which no request ended. Unlike a latency, it includes flushes.
func (w Window) LongestPauseMilliseconds() float64 {
	var last, longest time.Duration
	for _, each := range w.requests {
		last, longest = each.end, max(longest, each.end-last)
	}
	return milliseconds(max(longest, w.length-last))
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
