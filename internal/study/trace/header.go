package trace

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"
)

// header is a CSV file's column names, in lower case and without punctuation, so
// that "Offset (bytes)" and offset_bytes are alike.
type header []string

func parseHeader(text []byte, delimiter byte) header {
	fields := split(nil, text, delimiter)
	names := make(header, filledCount(fields))
	for i := range names {
		names[i] = strings.Map(func(r rune) rune {
			switch {
			case r == 'µ' || r == 'μ':
				return 'u'
			case unicode.IsLetter(r) || unicode.IsDigit(r):
				return unicode.ToLower(r)
			}
			return -1
		}, string(fields[i]))
	}
	return names
}

// column finds the first of the names that the header has.
func (h header) column(names ...string) int {
	for _, name := range names {
		if index := slices.Index(h, name); index != absent {
			return index
		}
	}
	return absent
}

// measure finds a column whose name may end in one of the units. The unit is
// zero if it does not.
func (h header) measure(units map[string]int64, names ...string) (index int, unit int64) {
	for _, name := range names {
		for index, have := range h {
			suffix, found := strings.CutPrefix(have, name)
			if unit, known := units[suffix]; found && (known || suffix == "") {
				return index, unit
			}
		}
	}
	return absent, 0
}

func byteUnits() map[string]int64 {
	return map[string]int64{"b": 1, "byte": 1, "bytes": 1, "sectors": sectorBytes, "kb": 1024, "kib": 1024}
}

func (h header) timeColumn() (index int, unit time.Duration) {
	index, nanoseconds := h.measure(map[string]int64{
		"s": 1e9, "sec": 1e9, "secs": 1e9, "seconds": 1e9, "ms": 1e6, "msec": 1e6, "us": 1e3, "usec": 1e3, "ns": 1, "nsec": 1,
	}, "timestamp", "time", "ts", "arrivaltime", "arrival", "starttime")
	return index, time.Duration(nanoseconds)
}

func (h header) opColumn() int {
	return h.column("op", "opcode", "operation", "iotype", "rw", "readwrite", "type", "direction")
}

func (h header) offsetColumn() (index int, unitBytes int64, guessed bool) {
	if index, unitBytes = h.measure(byteUnits(), "offset", "byteoffset", "iooffset", "address"); index != absent {
		return index, max(unitBytes, 1), unitBytes == 0
	}
	return h.column("lbn", "lba", "sector", "startsector"), sectorBytes, true
}

func (h header) sizeColumn() (index int, unitBytes int64, guessed bool) {
	if index, unitBytes = h.measure(byteUnits(), "size", "iosize", "length", "len"); index != absent {
		return index, max(unitBytes, 1), unitBytes == 0
	}
	if index = h.column("bytes"); index != absent {
		return index, 1, false
	}
	return h.column("sectors", "nrsectors"), sectorBytes, true
}

func detectHeader(text []byte, delimiter byte, rows []line) *format {
	names := parseHeader(text, delimiter)
	if names.opColumn() == absent || len(names.missing()) > 0 || startsAnew(rows, delimiter, len(names)) {
		return nil
	}
	found, columns := names.format(delimiter, rows)
	columns.header = bytes.Clone(text)
	return found
}

// missing lists the columns that no table can do without, and that h lacks.
func (h header) missing() (names []string) {
	if index, _, _ := h.offsetColumn(); index == absent {
		names = append(names, "offset (or lba)")
	}
	if index, _, _ := h.sizeColumn(); index == absent {
		names = append(names, "size")
	}
	return names
}

// format returns the format of rows that have these columns, and its parser.
func (h header) format(delimiter byte, rows []line) (*format, *table) {
	columns := &table{
		delimiter: delimiter, minFields: len(h), maxFields: len(h), parseOp: parseOpName,
		op:     h.opColumn(),
		host:   h.column("hostname", "host"),
		device: h.column("device", "deviceid", "dev", "disknumber", "disk", "diskid", "lun", "asu", "volume", "volumeid"),
	}
	found := &format{name: "CSV", parser: columns}
	columns.offset, found.units.offsetBytes, found.guessedOffset = h.offsetColumn()
	columns.size, found.units.sizeBytes, found.guessedSize = h.sizeColumn()
	columns.time, found.units.time = h.timeColumn()
	switch {
	case columns.time == absent:
		found.untimed, found.units.time = true, time.Nanosecond
	case found.units.time != 0:
	case h.column("disknumber") != absent: // MSR Cambridge's own column names
		found.guessedTime, found.units.time = true, filetimeTick
	default:
		found.guessedTime, found.units.time = true, guessTimeUnit(sampleTimes(rows, delimiter, columns.time))
	}
	return found, columns
}

// startsAnew tells a title that mentions the right words from a header: the line
// after it has another width, and shows a format by itself.
func startsAnew(rows []line, delimiter byte, width int) bool {
	if len(rows) == 0 {
		return false
	}
	fields := split(nil, rows[0].text, delimiter)
	return (len(fields) < width || filledCount(fields) > width) && detectAt(rows[0].text, rows[:1]) != nil
}

// Times that could be dates lie between 1998 and 2049.
const earliestDateSeconds, latestDateSeconds = 9e8, 2.5e9

// guessTimeUnit takes a large time for a date, and any other for seconds.
func guessTimeUnit(times []stamp) time.Duration {
	if len(times) == 0 {
		return time.Second
	}
	const earliest, latest, secondsFrom1601To1970 = earliestDateSeconds, latestDateSeconds, 11644473600
	first := float64(times[0].whole)
	if seconds := first*filetimeTick.Seconds() - secondsFrom1601To1970; earliest < seconds && seconds < latest {
		return filetimeTick
	}
	for _, unit := range []time.Duration{time.Millisecond, time.Microsecond, time.Nanosecond} {
		if seconds := first * unit.Seconds(); earliest < seconds && seconds < latest {
			return unit
		}
	}
	return time.Second
}

// explainHeader says what a header lacks, if text is nearly one.
func explainHeader(text []byte) error {
	for _, delimiter := range []byte(delimiters) {
		names := parseHeader(text, delimiter)
		missing := names.missing()
		if names.opColumn() == absent {
			missing = slices.Insert(missing, 0, "op")
		}
		if len(missing) == 1 || len(missing) == 2 {
			return fmt.Errorf("the header %s needs a column named %s; --columns gives other names", excerpt(text), strings.Join(missing, " and one named "))
		}
	}
	return nil
}
