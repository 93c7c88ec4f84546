package trace

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"
)

const (
	sectorBytes = 512
	// filetimeTick is the unit of Windows times.
	filetimeTick = 100 * time.Nanosecond
	// sampleLines are looked at to tell the format and its units.
	sampleLines = 1000
	// The data must begin within searchedLines.
	searchedLines = 50
)

// row is a request as one line gives it.
type row struct {
	time           stamp
	device         []byte // valid until the next line
	op             Op
	offset, length int64
	// rank is set by formats that report a request several times. Only the rows
	// of the highest rank in the trace are kept.
	rank int
}

// omission says why a good line holds no request. It reads as a plural noun.
type omission string

const (
	isRequest omission = ""
	// isSyntax is for lines that are part of the format and worth no note.
	isSyntax omission = "syntax"
)

type parser interface {
	parse(text []byte, units *units, out *row) (omission, error)
}

type units struct {
	time                   time.Duration
	offsetBytes, sizeBytes int64
}

type format struct {
	name   string
	parser parser
	units  units
	// untimed formats do not say when requests arrive.
	untimed bool
	// The units that the file leaves open, so that the user must be told.
	guessedTime, guessedOffset, guessedSize bool
	// notes say what else was assumed.
	notes []string
}

// detect finds the first line that shows a format, and returns its index.
func detect(sample []line) (*format, int, error) {
	for i, candidate := range sample[:min(len(sample), searchedLines)] {
		if found := detectAt(candidate.text, sample[i:]); found != nil {
			return found, i, nil
		}
	}
	if len(sample) == 0 {
		return nil, 0, errors.New("the trace is empty")
	}
	for _, candidate := range sample[:min(len(sample), searchedLines)] {
		if err := explainHeader(candidate.text); err != nil {
			return nil, 0, fmt.Errorf("line %d: %w", candidate.number, err)
		}
	}
	return nil, 0, fmt.Errorf("line %d: cannot tell the format from %s: expected MSR Cambridge, SPC, DiskSim, "+
		"ARC, Alibaba, Tencent, blkparse text, a fio iolog, or CSV with a header; for another table, name its columns, as in --columns time,op,offset,size,-",
		sample[0].number, excerpt(sample[0].text))
}

// delimiters has the comma late, since it may be a decimal mark beside the others.
const delimiters = ";|\t, "

func detectAt(text []byte, sample []line) *format {
	if found := detectFio(text); found != nil {
		return found
	}
	if found := detectBlkparse(text); found != nil {
		return found
	}
	for _, delimiter := range []byte(delimiters) {
		if found := detectHeader(text, delimiter, sample[1:]); found != nil {
			return found
		}
		if isComment(text) {
			continue
		}
		fields := split(nil, text, delimiter)
		if found := cmp.Or(detectTencent(fields, delimiter, sample), detectHeaderless(fields, delimiter, sample), detectAlibaba(fields, delimiter, sample), detectARC(fields, delimiter, sample)); found != nil {
			return found
		}
	}
	return nil
}

// isComment is false for a row that starts with a spreadsheet's error value.
func isComment(text []byte) bool {
	rest, marked := bytes.CutPrefix(bytes.TrimSpace(text), []byte("#"))
	return marked && !slices.ContainsFunc([]string{"DIV/0!", "N/A", "NAME?", "NULL!", "NUM!", "REF!", "VALUE!"},
		func(value string) bool { return startsWith(rest, value) })
}

// isTitle tells prose above the data from a first line that is damaged.
func isTitle(text []byte) bool {
	for _, delimiter := range []byte(delimiters) {
		fields := split(nil, text, delimiter)
		numbers := 0
		for _, field := range fields {
			if isNumber(field) {
				numbers++
			}
		}
		if numbers > 0 && 2*numbers > filledCount(fields) || numbers > 1 && isNumber(fields[0]) {
			return false
		}
	}
	return true
}

// applyReadOp takes Options.ReadOp.
func (f *format) applyReadOp(digit string) error {
	columns, isTable := f.parser.(*table)
	switch {
	case digit == "":
	case digit != "0" && digit != "1":
		return fmt.Errorf("--read-op is 0 or 1, not %s", excerpt([]byte(digit)))
	case !isTable || columns.op == absent:
		return fmt.Errorf("--read-op needs a table with a column of operations, and this is a trace of the kind %s; see --columns", f.name)
	default:
		columns.parseOp = parseOpDigit(digit[0])
	}
	return nil
}

// applyUnits lets the options replace the format's units, and returns a note for
// each guess that stands.
func (f *format) applyUnits(options Options) []string {
	notes := f.notes
	if options.TimeUnit != 0 {
		f.units.time = options.TimeUnit
	} else if f.guessedTime {
		notes = append(notes, fmt.Sprintf("assumed that times are in units of %v (--time-unit)", f.units.time))
	}
	if options.OffsetUnitBytes != 0 {
		f.units.offsetBytes = options.OffsetUnitBytes
	} else if f.guessedOffset {
		notes = append(notes, fmt.Sprintf("assumed that offsets are in %s (--offset-unit)", unitName(f.units.offsetBytes)))
	}
	if options.SizeUnitBytes != 0 {
		f.units.sizeBytes = options.SizeUnitBytes
	} else if f.guessedSize {
		notes = append(notes, fmt.Sprintf("assumed that sizes are in %s (--size-unit)", unitName(f.units.sizeBytes)))
	}
	return notes
}

func unitName(unitBytes int64) string {
	if unitBytes == 1 {
		return "bytes"
	}
	return fmt.Sprintf("%d-byte sectors", unitBytes)
}
