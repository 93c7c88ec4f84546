package trace

import (
	"fmt"
	"io"
	"os"
	"time"
)

// Options settle what a file cannot say. The zero value suits most traces.
type Options struct {
	// Device picks one device by its name in the trace. Otherwise all are laid
	// end to end, in order of name.
	Device string
	// Columns names the columns of a table as a header would, with commas between them
	// and "-" for one to skip. The format is then not detected.
	Columns string
	// ReadOp is "0" or "1", for a table that has those two for its reads and writes.
	ReadOp string
	// TimeUnit, OffsetUnitBytes and SizeUnitBytes replace the format's units.
	TimeUnit        time.Duration
	OffsetUnitBytes int64
	SizeUnitBytes   int64
	// ExactTimes keeps requests together that share a time in whole seconds.
	// Otherwise they are spread evenly over their second.
	ExactTimes bool
	// SkipBadLines counts the lines that cannot be read, instead of failing.
	SkipBadLines bool
	// Progress, if set, is told how much of the input Open has read. The total is
	// zero for a pipe.
	Progress func(doneBytes, totalBytes int64)
}

// Summary describes a whole trace.
type Summary struct {
	Format                string
	Events, Reads, Writes int64
	ReadBytes             int64
	// Duration is the time of the last request, before any spreading.
	Duration time.Duration
	// Timed is false if the format has no arrival times.
	Timed bool
	// SizeBytes is the end of the furthest request.
	SizeBytes int64
	Devices   []Device
	// Notes say what was assumed, reordered or left out.
	Notes []string
}

// Reader holds a trace that has been checked and sorted. Its own Cursor starts
// at the first request.
type Reader struct {
	*Cursor
	summary Summary
	spool   *spool
	// baseOffsets places each device, by the number it has in the spool.
	baseOffsets []int64
	origin      time.Duration
	spread      bool
}

// Open reads the trace at path, or standard input if path is "-".
func Open(path string, options Options) (*Reader, error) {
	file, name := os.Stdin, "standard input"
	if path != "-" {
		opened, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer func() { _ = opened.Close() }()
		file, name = opened, path
	}
	var input io.Reader = file
	if options.Progress != nil {
		input = reportProgress(file, options.Progress)
	}
	reader, err := Load(input, options)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return reader, nil
}

// Load is Open for any input.
func Load(input io.Reader, options Options) (*Reader, error) {
	if err := options.validate(); err != nil {
		return nil, err
	}
	text, release, err := decode(input)
	if err != nil {
		return nil, err
	}
	defer release()
	loader := newLoader(options)
	reader, err := loader.load(newLineReader(text))
	if err != nil {
		_ = loader.spool.close()
		return nil, err
	}
	reader.Cursor = reader.NewCursor()
	return reader, nil
}

func (o Options) validate() error {
	if o.TimeUnit < 0 || o.TimeUnit > time.Second {
		return fmt.Errorf("time unit %v is out of range: use 1ns to 1s", o.TimeUnit)
	}
	if o.OffsetUnitBytes < 0 || o.SizeUnitBytes < 0 {
		return fmt.Errorf("a unit of %d bytes is negative", min(o.OffsetUnitBytes, o.SizeUnitBytes))
	}
	return nil
}

// Summary describes the trace.
func (r *Reader) Summary() Summary { return r.summary }

// Close frees the temporary file. No Cursor may be used afterwards.
func (r *Reader) Close() error { return r.spool.close() }
