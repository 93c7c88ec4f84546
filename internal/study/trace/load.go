package trace

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"time"
)

const (
	// maxTransferBytes is the most that a 32-bit length can ask for.
	maxTransferBytes = 1 << 32
	// maxSpan keeps the difference of any two times inside a Duration.
	maxSpan = 100 * 365 * 24 * time.Hour
)

const (
	otherStages  omission = "events for other stages of the same requests"
	withoutData  omission = "requests that move no data"
	otherDevices omission = "requests to other devices"
	comments     omission = "comments"
)

// loader makes the one pass over a trace's text.
type loader struct {
	options Options
	format  *format
	spool   *spool
	devices deviceSet
	row     row

	started bool
	first   stamp
	rank    int
	kept    tally

	notes        []string
	omitted      map[omission]int64
	badLines     int64
	firstBadLine error
}

// tally describes the requests in the spool.
type tally struct {
	events, reads, writes, readBytes int64
	earliest, latest                 time.Duration
	outOfOrder, sameTime             int64
	beforeStart                      int64
	fractional                       bool
	longestGap                       time.Duration
	longestGapLine                   int64
}

func newLoader(options Options) *loader {
	return &loader{options: options, spool: &spool{}, omitted: map[omission]int64{}}
}

func (l *loader) load(lines *lineReader) (*Reader, error) {
	if err := l.loadSample(lines); err != nil {
		return nil, err
	}
	for {
		next, err := lines.next()
		if errors.Is(err, io.EOF) {
			return l.finish()
		}
		if err == nil {
			err = l.addLine(next)
		}
		if err != nil {
			return nil, err
		}
	}
}

// loadSample tells the format from the first lines, and loads them.
func (l *loader) loadSample(lines *lineReader) error {
	var sample []line
	for len(sample) < sampleLines {
		next, err := lines.next()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return err
		}
		sample = append(sample, line{next.number, bytes.Clone(next.text)})
	}
	format, start, err := l.detect(sample)
	if err != nil {
		return err
	}
	if err := format.applyReadOp(l.options.ReadOp); err != nil {
		return err
	}
	l.format, l.notes = format, format.applyUnits(l.options)
	for i, sampled := range sample {
		if i < start && !isComment(sampled.text) && isTitle(sampled.text) {
			l.notes = append(l.notes, fmt.Sprintf("took line %d for a title: %s", sampled.number, excerpt(sampled.text)))
		} else if err := l.addLine(sampled); err != nil {
			return err
		}
	}
	return nil
}

func (l *loader) detect(sample []line) (*format, int, error) {
	if l.options.Columns != "" {
		return detectNamed(l.options.Columns, sample)
	}
	return detect(sample)
}

func (l *loader) addLine(next line) error {
	if isComment(next.text) {
		l.omitted[comments]++
		return nil
	}
	parsed, reason, err := l.parseLine(next.text)
	if err != nil {
		return l.badLine(fmt.Errorf("line %d: %w", next.number, err))
	}
	if reason != isRequest {
		l.omitted[reason]++
		return nil
	}
	if l.row.rank > l.rank {
		l.restartAt(l.row.rank)
	}
	l.count(parsed, next.number)
	return l.spool.add(parsed)
}

func (l *loader) badLine(err error) error {
	if !l.options.SkipBadLines {
		return fmt.Errorf("%w (read as %s; --skip-bad-lines leaves such lines out)", err, l.format.name)
	}
	if l.badLines++; l.badLines == 1 {
		l.firstBadLine = err
	}
	return nil
}

func (l *loader) parseLine(text []byte) (entry, omission, error) {
	l.row = row{}
	row := &l.row
	reason, err := l.format.parser.parse(text, &l.format.units, row)
	switch {
	case err != nil || reason != isRequest:
		return entry{}, reason, err
	case row.rank < l.rank:
		return entry{}, otherStages, nil
	case row.length == 0 && row.op != Flush:
		return entry{}, withoutData, nil
	case row.length > maxTransferBytes && row.op != Trim:
		return entry{}, "", fmt.Errorf("a request of %d bytes is beyond 4 GiB: check --size-unit", row.length)
	}
	device, err := l.devices.number(row.device)
	if err != nil {
		return entry{}, "", err
	}
	if l.options.Device != "" && !bytes.EqualFold(row.device, []byte(l.options.Device)) {
		return entry{}, otherDevices, nil
	}
	elapsed, err := l.sinceFirst(row.time)
	return entry{time: elapsed, offset: row.offset, length: row.length, device: device, op: row.op}, isRequest, err
}

func (l *loader) sinceFirst(t stamp) (time.Duration, error) {
	if !l.started {
		l.started, l.first = true, t
	}
	unit := l.format.units.time
	if math.Abs(float64(t.whole)-float64(l.first.whole)) > float64(maxSpan/unit) {
		return 0, fmt.Errorf("time %d, in units of %v, is over 100 years from the first: check --time-unit", t.whole, unit)
	}
	return time.Duration(t.whole-l.first.whole)*unit + time.Duration(t.billionths*int64(unit)/1e9-l.first.billionths*int64(unit)/1e9), nil
}

// restartAt forgets the rows so far, since better ones report the same requests.
func (l *loader) restartAt(rank int) {
	l.omitted[otherStages] += l.kept.events
	l.rank, l.kept = rank, tally{}
	l.spool.reset()
	for i := range l.devices.devices {
		l.devices.devices[i].SizeBytes = 0
	}
}

func (l *loader) count(e entry, lineNumber int64) {
	kept := &l.kept
	switch {
	case kept.events == 0:
		kept.earliest, kept.latest = e.time, e.time
	case e.time < kept.latest:
		kept.outOfOrder++
	case e.time == kept.latest:
		kept.sameTime++
	}
	if gap := max(e.time-kept.latest, kept.earliest-e.time); gap > kept.longestGap {
		kept.longestGap, kept.longestGapLine = gap, lineNumber
	}
	kept.earliest, kept.latest = min(kept.earliest, e.time), max(kept.latest, e.time)
	kept.fractional = kept.fractional || l.row.time.billionths != 0
	if l.row.time.whole < 0 || l.row.time.billionths < 0 {
		kept.beforeStart++
	}
	kept.events++
	switch e.op {
	case Read:
		kept.reads++
		kept.readBytes += e.length
	case Write:
		kept.writes++
	}
	device := &l.devices.devices[e.device]
	device.SizeBytes = max(device.SizeBytes, e.offset+e.length)
}
