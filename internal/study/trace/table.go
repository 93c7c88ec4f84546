package trace

import (
	"bytes"
	"fmt"
	"strconv"
	"time"
)

// absent is the index of a column that a table lacks.
const absent = -1

// table parses every format that has one request a line, in fixed columns.
type table struct {
	delimiter                            byte
	time, host, device, op, offset, size int
	// A line with too few or too many fields is torn, or its columns have shifted.
	minFields, maxFields int
	parseOp              func(field []byte) (Op, bool)
	header               []byte

	fields     [][]byte
	deviceName []byte
}

func (t *table) parse(text []byte, units *units, out *row) (omission, error) {
	if t.header != nil && bytes.EqualFold(text, t.header) {
		return isSyntax, nil
	}
	t.fields = split(t.fields, text, t.delimiter)
	fields := t.fields
	if len(fields) < t.minFields {
		return "", fmt.Errorf("%s has %s, expected %d", excerpt(text), plural(int64(len(fields)), "field"), t.minFields)
	}
	if filled := filledCount(fields); filled > t.maxFields {
		return "", fmt.Errorf("%s has %d fields, expected %d", excerpt(text), filled, t.maxFields)
	}
	out.op = Read
	if t.op != absent {
		var known bool
		switch out.op, known = t.parseOp(fields[t.op]); {
		case known:
		case len(fields[t.op]) == 0 && isNumber(fields[t.offset]):
			return "requests with a blank operation", nil
		case string(fields[t.op]) == "0" || string(fields[t.op]) == "1":
			return "", fmt.Errorf("%s is not a read, write, trim or flush until --read-op says which of 0 and 1 is a read", excerpt(fields[t.op]))
		default:
			return "", fmt.Errorf("%s is not a read, write, trim or flush", excerpt(fields[t.op]))
		}
	}
	var err error
	if t.time != absent {
		if out.time, err = parseTimeColumn(fields[t.time]); err != nil {
			return "", err
		}
	}
	out.device = t.nameDevice(fields)
	if out.op == Flush {
		return isRequest, nil
	}
	return isRequest, out.parseRange(fields[t.offset], fields[t.size], units)
}

// parseTimeColumn allows the colon that perf script puts after a time.
func parseTimeColumn(field []byte) (stamp, error) {
	return parseStamp(bytes.TrimSuffix(field, []byte(":")))
}

func (r *row) parseRange(offset, size []byte, units *units) (err error) {
	if r.offset, err = parseBytes("offset", offset, units.offsetBytes); err != nil {
		return err
	}
	r.length, err = parseBytes("size", size, units.sizeBytes)
	return err
}

// nameDevice joins host and disk as MSR Cambridge names its files: web_0.
func (t *table) nameDevice(fields [][]byte) []byte {
	name := t.deviceName[:0]
	if t.host != absent {
		name = append(name, fields[t.host]...)
	}
	if t.host != absent && t.device != absent {
		name = append(name, '_')
	}
	if t.device != absent {
		if number, ok := parseCount(fields[t.device]); ok {
			name = strconv.AppendInt(name, number, 10)
		} else {
			name = append(name, fields[t.device]...)
		}
	}
	t.deviceName = name
	for i, c := range name {
		if 'A' <= c && c <= 'Z' {
			name[i] += 'a' - 'A'
		}
	}
	return name
}

// parseOpName knows words, the kernel's letters, and SCSI opcodes in hex. It leaves out 0 and 1, which
// mean opposite things in different traces.
func parseOpName(field []byte) (Op, bool) {
	var word keyword
	switch string(bytes.TrimPrefix(word.lower(field), []byte("0x"))) {
	case "r", "rs", "ra", "rm", "rsm", "ram", "read", "08", "28", "a8", "88":
		return Read, true
	case "w", "ws", "wm", "wsm", "wf", "wfs", "wfsm", "fws", "fwfs", "fwfsm", "write", "0a", "2a", "aa", "8a":
		return Write, true
	case "ds", "trim", "discard", "unmap", "42":
		return Trim, true
	case "ff", "flush", "sync", "35", "91":
		return Flush, true
	}
	return 0, false
}

func parseOpDigit(read byte) func([]byte) (Op, bool) {
	return func(field []byte) (Op, bool) {
		number, ok := parseCount(field)
		if number == int64(read-'0') {
			return Read, ok
		}
		return Write, ok && number <= 1
	}
}

// parseDiskSimFlags reads a field of bits in hex, of which the lowest marks a read.
func parseDiskSimFlags(field []byte) (Op, bool) {
	var word keyword
	flags, err := strconv.ParseUint(string(bytes.TrimPrefix(word.lower(field), []byte("0x"))), 16, 32)
	if flags&1 != 0 {
		return Read, err == nil
	}
	return Write, err == nil
}

func detectHeaderless(fields [][]byte, delimiter byte, sample []line) *format {
	count := filledCount(fields)
	if count < 5 || !isNumber(fields[0]) || !isNumber(fields[4]) && count > 5 {
		return nil
	}
	_, named := parseOpName(fields[3])
	named = named && !isDigit(fields[3][0])
	switch {
	case named && (count == 7 || count == 6) && (len(fields[3]) > 1 || !isNumber(fields[1])):
		return msrFormat(delimiter, count)
	case named && isNumber(fields[1]):
		return spcFormat(delimiter)
	case count == 5 && isDiskSimRow(fields[:count]) && mostlyFit(sample, delimiter, isDiskSimRow):
		return diskSimFormat(delimiter, sample)
	}
	return nil
}

func msrFormat(delimiter byte, fieldCount int) *format {
	return &format{
		name:  "MSR Cambridge",
		units: units{filetimeTick, 1, 1},
		parser: &table{
			delimiter: delimiter, minFields: fieldCount, maxFields: 7, parseOp: parseOpName,
			time: 0, host: 1, device: 2, op: 3, offset: 4, size: 5,
		},
	}
}

func spcFormat(delimiter byte) *format {
	return &format{
		name:  "SPC",
		units: units{time.Second, sectorBytes, 1},
		// The format leaves the block size open, and allows further fields.
		guessedOffset: true,
		parser: &table{
			delimiter: delimiter, minFields: 5, maxFields: maxLineBytes, parseOp: parseOpName,
			host: absent, device: 0, offset: 1, size: 2, op: 3, time: 4,
		},
	}
}

func isDiskSimRow(fields [][]byte) bool {
	if len(fields) != 5 {
		return false
	}
	sectors, counted := parseCount(fields[3])
	device, numbered := parseCount(fields[1])
	_, flagged := parseDiskSimFlags(fields[4])
	return numbered && device < maxDevices && isNumber(fields[2]) && counted && sectors > 0 && flagged
}

func diskSimFormat(delimiter byte, sample []line) *format {
	if delimiter == '\t' {
		delimiter = whitespace
	}
	return &format{
		name:        "DiskSim",
		units:       units{guessDiskSimUnit(sampleTimes(sample, delimiter, 0)), sectorBytes, sectorBytes},
		guessedTime: true,
		parser: &table{
			delimiter: delimiter, minFields: 5, maxFields: 5, parseOp: parseDiskSimFlags,
			time: 0, host: absent, device: 1, offset: 2, size: 3, op: 4,
		},
	}
}

func sampleTimes(sample []line, delimiter byte, column int) (times []stamp) {
	var fields [][]byte
	for _, sampled := range sample {
		if fields = split(fields, sampled.text, delimiter); column < len(fields) {
			if parsed, err := parseTimeColumn(fields[column]); err == nil {
				times = append(times, parsed)
			}
		}
	}
	return times
}

// guessDiskSimUnit chooses between DiskSim's own milliseconds and the whole
// nanoseconds of flash simulators, whose steps are in the thousands.
func guessDiskSimUnit(times []stamp) time.Duration {
	earliest, latest := times[0].whole, times[0].whole
	for _, t := range times {
		if t.billionths != 0 {
			return time.Millisecond
		}
		earliest, latest = min(earliest, t.whole), max(latest, t.whole)
	}
	if (latest-earliest)/int64(max(len(times)-1, 1)) < 1000 {
		return time.Millisecond
	}
	return time.Nanosecond
}
