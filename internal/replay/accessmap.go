package replay

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"ssrd/internal/trace"
)

const (
	plottedReads = 20000
	// streamReads adjoining reads are drawn as a stream.
	streamReads   = 8
	followedRuns  = 1 << 15
	streamColours = 9
)

// readRun is reads that each start where the one before ended. It describes the
// trace, whatever a prefetcher makes of it.
type readRun struct{ number, reads int }

type plottedRead struct {
	point
	run *readRun
}

// sampleReads picks about plottedReads reads, and follows the runs through all.
func sampleReads(source Source, summary trace.Summary) ([]plottedRead, error) {
	runByEnd, err := simplelru.NewLRU[int64, *readRun](followedRuns, nil)
	if err != nil {
		return nil, err
	}
	// Every nth read could fall in step with interleaved streams, and show only one.
	random := rand.New(rand.NewPCG(1, 1))
	var sample []plottedRead
	for reads, runs := 0, 0; ; {
		event, err := source.Next()
		if errors.Is(err, io.EOF) {
			return sample, nil
		}
		if err != nil {
			return nil, err
		}
		if event.Op != trace.Read {
			continue
		}
		run, continues := runByEnd.Peek(event.Offset)
		if continues {
			runByEnd.Remove(event.Offset)
		} else {
			run = &readRun{}
		}
		if run.reads++; run.reads == streamReads {
			runs++
			run.number = runs
		}
		runByEnd.Add(event.Offset+event.Length, run)
		reads++
		if random.Int64N(summary.Reads) < plottedReads {
			x := event.Time.Seconds()
			if !summary.Timed {
				x = float64(reads)
			}
			sample = append(sample, plottedRead{point{x, float64(event.Offset)}, run})
		}
	}
}

func accessChart(source Source, summary trace.Summary) (*chart, error) {
	sample, err := sampleReads(source, summary)
	if err != nil {
		return nil, err
	}
	var scattered []point
	var streams [streamColours][]point
	var highest point
	for _, read := range sample {
		highest = point{max(highest.x, read.x), max(highest.y, read.y)}
	}
	unitName, unitBytes := byteUnit(highest.y)
	for _, read := range sample {
		read.y /= unitBytes
		if read.run.reads < streamReads {
			scattered = append(scattered, read.point)
		} else {
			streams[read.run.number%streamColours] = append(streams[read.run.number%streamColours], read.point)
		}
	}
	c := newChart("Where the trace reads", wideChart, "offset ("+unitName+")", highest.y/unitBytes)
	c.X = linearAxis("time (s)", highest.x, chartLeft, c.Right())
	if !summary.Timed {
		c.X.Label = "read number"
	}
	c.Caption = fmt.Sprintf("Each stream of %d or more adjoining reads has a colour; other reads are grey. %d of %d reads are drawn.",
		streamReads, len(sample), summary.Reads)
	c.Marks = append(c.Marks, mark{Path: c.dots(scattered), Colour: "#b8bcc2", Width: 2})
	for i, points := range streams {
		c.Marks = append(c.Marks, mark{Path: c.dots(points), Colour: colour(i), Width: 3})
	}
	return c, nil
}

// byteUnit is the unit in which to label an axis up to highestBytes.
func byteUnit(highestBytes float64) (name string, unitBytes float64) {
	name, unitBytes = "KiB", 1024
	for _, larger := range []string{"MiB", "GiB", "TiB", "PiB"} {
		if highestBytes >= 1024*unitBytes {
			name, unitBytes = larger, 1024*unitBytes
		}
	}
	return name, unitBytes
}
