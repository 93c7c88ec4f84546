package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"
)

// fioScript runs fio with the script's arguments in an empty folder, and prints each log after its name.
const fioScript = `fio --thread --output=report --eta=never --per_job_logs=0 --disable_slat=1 --disable_clat=1 "$@" >&2 || { cat report >&2; exit 1; }
for log in *_lat.log; do [ ! -f $log ] || { echo "${log%_lat.log}"; cat $log; }; done`

// logged starts a job whose requests are logged. Figures come from the log, because fio's
// own rate is off for jobs that wait long: each one's ramp ends at another time.
func logged(name string) string { return "--name=" + name + " --write_lat_log=" + name }

type request struct {
	end, latency time.Duration
	bytes        int64
}

// requests are in order of their ends.
type requests []request

// parseLogs reads what fioScript prints.
func parseLogs(text string) (map[string]requests, error) {
	logs := map[string]requests{}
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

func (r requests) end() time.Duration {
	if len(r) == 0 {
		return 0
	}
	return r[len(r)-1].end
}

// window is the requests that ended in a span of time. Its times are at full speed, from its start.
type window struct {
	requests
	length time.Duration
}

func (r requests) window(from, length time.Duration, slowdown int) window {
	scaled := func(d time.Duration) time.Duration { return time.Duration(int64(d) / int64(slowdown)) }
	w := window{length: scaled(length)}
	for _, each := range r {
		if from <= each.end && each.end < from+length {
			w.requests = append(w.requests, request{scaled(each.end - from), scaled(each.latency), each.bytes})
		}
	}
	return w
}

func (w window) perSecond() float64 { return float64(len(w.requests)) / w.length.Seconds() }

func (w window) megabytesPerSecond() float64 {
	var bytes int64
	for _, each := range w.requests {
		bytes += each.bytes
	}
	return float64(bytes) / 1e6 / w.length.Seconds()
}

func (w window) meanMilliseconds() float64 {
	var sum time.Duration
	for _, each := range w.requests {
		sum += each.latency
	}
	return milliseconds(sum) / float64(len(w.requests))
}

func (w window) longestMilliseconds() float64 {
	if len(w.requests) == 0 {
		return math.NaN()
	}
	return milliseconds(slices.MaxFunc(w.requests, func(a, b request) int { return cmp.Compare(a.latency, b.latency) }).latency)
}

// longestPauseMilliseconds is the longest time in which no request ended. Unlike a latency, it includes flushes.
func (w window) longestPauseMilliseconds() float64 {
	var last, longest time.Duration
	for _, each := range w.requests {
		last, longest = each.end, max(longest, each.end-last)
	}
	return milliseconds(max(longest, w.length-last))
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
