package trace

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Nothing in these formats' lines names them, and another table may have the same shape.
// So most of the sample must fit, and a note says how the columns were taken.

// mostlyFit reports whether four fifths of the sample's lines pass a test.
func mostlyFit(sample []line, delimiter byte, fits func(fields [][]byte) bool) bool {
	var fields [][]byte
	var passed, tried int
	for _, sampled := range sample {
		if isComment(sampled.text) {
			continue
		}
		fields = split(fields, sampled.text, delimiter)
		if tried++; fits(fields[:filledCount(fields)]) {
			passed++
		}
	}
	// One bad line in a short file is reported as such, not as an unknown format.
	return passed > 0 && tried-passed <= max(tried/5, min(passed-1, 1))
}

func isARCRow(fields [][]byte) bool {
	const mostSectors = 1 << 20
	var numbers [4]int64
	if len(fields) != len(numbers) {
		return false
	}
	for i, field := range fields {
		var ok bool
		if numbers[i], ok = parseCount(field); !ok {
			return false
		}
	}
	// The third number is unused, and small. In other tables it is often the offset.
	return numbers[1] > 0 && numbers[1] <= mostSectors && numbers[2] < sectorBytes
}

func detectARC(fields [][]byte, delimiter byte, sample []line) *format {
	if delimiter == '\t' {
		delimiter = whitespace
	}
	if !isARCRow(fields[:filledCount(fields)]) || !mostlyFit(sample, delimiter, isARCRow) {
		return nil
	}
	return &format{
		name: "ARC", units: units{time.Nanosecond, sectorBytes, sectorBytes}, untimed: true,
		notes: []string{"took the lines for reads of the ARC set: start and count in sectors, and two unused numbers (--columns)"},
		parser: &table{
			delimiter: delimiter, minFields: 4, maxFields: 4,
			time: absent, host: absent, device: absent, op: absent, offset: 0, size: 1,
		},
	}
}

func isAlibabaRow(fields [][]byte) bool {
	if len(fields) != 5 || len(fields[1]) != 1 {
		return false
	}
	device, numbered := parseCount(fields[0])
	_, named := parseOpName(fields[1])
	_, timed := parseCount(fields[4])
	return numbered && device < maxDevices && named && isNumber(fields[2]) && isNumber(fields[3]) && timed
}

func detectAlibaba(fields [][]byte, delimiter byte, sample []line) *format {
	if !isAlibabaRow(fields[:filledCount(fields)]) || !mostlyFit(sample, delimiter, isAlibabaRow) {
		return nil
	}
	// The last column is a date in microseconds, or at least keeps rising, unlike a latency.
	const earliestDate = 1e14
	times := sampleTimes(sample, delimiter, 4)
	rising := len(times) > 1 && slices.IsSortedFunc(times, func(a, b stamp) int { return cmp.Compare(a.whole, b.whole) })
	if times[0].whole < earliestDate && !rising {
		return nil
	}
	return &format{
		name: "Alibaba", units: units{time.Microsecond, 1, 1},
		notes: []string{"took the columns for Alibaba's: device, operation, offset and size in bytes, and microseconds (--columns)"},
		parser: &table{
			delimiter: delimiter, minFields: 5, maxFields: 5, parseOp: parseOpName,
			host: absent, device: 0, op: 1, offset: 2, size: 3, time: 4,
		},
	}
}

func isTencentRow(fields [][]byte) bool {
	if len(fields) != 5 || slices.ContainsFunc(fields, func(field []byte) bool { _, whole := parseCount(field); return !whole }) {
		return false
	}
	seconds, _ := parseCount(fields[0])
	sectors, _ := parseCount(fields[2])
	op, _ := parseCount(fields[3])
	return earliestDateSeconds < seconds && seconds < latestDateSeconds && sectors > 0 && op <= 1
}

// detectTencent goes before DiskSim, which would take its operations for sizes.
func detectTencent(fields [][]byte, delimiter byte, sample []line) *format {
	if !isTencentRow(fields[:filledCount(fields)]) || !mostlyFit(sample, delimiter, isTencentRow) {
		return nil
	}
	// DiskSim's nanoseconds can look like a date, but not for long, and its requests are never empty.
	times := sampleTimes(sample, delimiter, 0)
	const daySeconds = 24 * 60 * 60
	if times[len(times)-1].whole-times[0].whole > daySeconds && mostlyFit(sample, delimiter, isDiskSimRow) {
		return nil
	}
	return &format{
		name: "Tencent", units: units{time.Second, sectorBytes, sectorBytes},
		notes: []string{"took the columns for Tencent's: seconds, offset and size in sectors, 0 for a read or 1 for a write, and volume (--columns)"},
		parser: &table{
			delimiter: delimiter, minFields: 5, maxFields: 5, parseOp: parseOpDigit('0'),
			host: absent, time: 0, offset: 1, size: 2, op: 3, device: 4,
		},
	}
}

// parseColumns reads Options.Columns.
func parseColumns(text string) (header, error) {
	names := parseHeader([]byte(text), ',')
	if missing := names.missing(); len(missing) > 0 {
		return nil, fmt.Errorf("--columns %s needs a column named %s, as in time,op,offset,size,-",
			excerpt([]byte(text)), strings.Join(missing, " and one named "))
	}
	return names, nil
}

// detectNamed is detect for a table whose columns the user has named.
func detectNamed(columns string, sample []line) (*format, int, error) {
	names, err := parseColumns(columns)
	if err != nil {
		return nil, 0, err
	}
	if len(sample) == 0 {
		return nil, 0, errors.New("the trace is empty")
	}
	offset, _, _ := names.offsetColumn()
	for i, candidate := range sample[:min(len(sample), searchedLines)] {
		for _, delimiter := range []byte(delimiters) {
			fields := split(nil, candidate.text, delimiter)
			if !isComment(candidate.text) && len(fields) >= len(names) && filledCount(fields) <= len(names) && isNumber(fields[offset]) {
				found, columns := names.format(delimiter, sample[i:])
				found.notes = names.unusedNotes(columns)
				return found, i, nil
			}
		}
	}
	return nil, 0, fmt.Errorf("line %d: %s does not have the %d fields of --columns, with a number for the offset: name each, with - for one to skip",
		sample[0].number, excerpt(sample[0].text), len(names))
}

// unusedNotes points out names that may be slips.
func (h header) unusedNotes(t *table) (notes []string) {
	used := []int{t.time, t.host, t.device, t.op, t.offset, t.size}
	for index, name := range h {
		if name != "" && !slices.Contains(used, index) {
			notes = append(notes, fmt.Sprintf("made no use of column %d, %q (--columns)", index+1, name))
		}
	}
	if t.op == absent {
		notes = append(notes, "took every request for a read, since --columns names no op")
	}
	return notes
}
