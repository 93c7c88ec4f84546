package diskmodel

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"path/filepath"
	"time"

	"ssrd/internal/base/clock"
	"ssrd/internal/base/printable"
	"ssrd/internal/base/textfile"
	"ssrd/internal/disk/blockdev"
)

const (
	savedVersion = 1
	// A disk is taken to have one head if its random reads take slowRead or more, and a queue gains it
	// no more than sorting could.
	slowRead, mostSortingGain = 2 * time.Millisecond, 5
	// DeepQueue is the depth at which Measured.QueueGain is taken.
	DeepQueue = 32
)

// Measured is what reading alone can tell of a disk.
type Measured struct {
	SizeBytes           int64   `json:"size_bytes"`
	OuterBytesPerSecond float64 `json:"outer_bytes_per_second"`
	InnerBytesPerSecond float64 `json:"inner_bytes_per_second"`
	// RandomReadMs is the mean time of 4 KiB anywhere on the idle disk.
	RandomReadMs float64 `json:"random_read_ms"`
	// QueueGain is how many times more such reads it serves from a DeepQueue.
	QueueGain      float64 `json:"queue_gain"`
	ReadAheadBytes int64   `json:"read_ahead_bytes"`
}

// RandomRead is RandomReadMs as a Duration.
func (m Measured) RandomRead() time.Duration {
	return time.Duration(m.RandomReadMs * float64(time.Millisecond))
}

// Seeks reports whether it behaves like a hard disk.
func (m Measured) Seeks() bool { return m.RandomRead() >= slowRead && m.QueueGain <= mostSortingGain }

// MeanSeek is a random read without its wait for a platter of 7,200 turns a minute.
func (m Measured) MeanSeek() time.Duration { return max(m.RandomRead()-turnTime/2, trackSeek) }

// Model returns one that behaves as was measured. A hard disk's write cache cannot be found by
// reading, so it gets that of the built-in model whose queue is more like its own.
func (m Measured) Model(name string) Model {
	if !m.Seeks() {
		return Profile{Name: name, Latency: m.RandomRead(), BytesPerSecond: int64(m.OuterBytesPerSecond+m.InnerBytesPerSecond) / 2}
	}
	fitted := Mechanics{name, m.MeanSeek(), m.OuterBytesPerSecond, m.InnerBytesPerSecond, 1, Desktop().WriteCacheBytes, m.ReadAheadBytes, m.SizeBytes}
	// A slow disk gains as much from a short queue as from a long one, whose oldest read soon cannot wait.
	const noiseShare = 0.05
	trial, lone, nearest := fitted, fitted.randomReadTime(), math.Abs(1-m.QueueGain)
	for trial.QueueDepth = 2; trial.QueueDepth <= DeepQueue; trial.QueueDepth *= 2 {
		if miss := math.Abs(float64(lone)/float64(trial.randomReadTime()) - m.QueueGain); miss < nearest-noiseShare*m.QueueGain {
			fitted, nearest = trial, miss
		}
	}
	if fitted.QueueDepth > 2*Desktop().QueueDepth {
		fitted.WriteCacheBytes = Nearline().WriteCacheBytes
	}
	return fitted
}

// randomReadTime is how long the disk takes for some thousand reads from a DeepQueue.
func (m Mechanics) randomReadTime() time.Duration {
	const reads = 2000
	var clk clock.Virtual
	disk, random, done := m.NewDisk(&clk, m.StrokeBytes), rand.New(rand.NewPCG(1, 1)), 0
	var send blockdev.CompletionFunc
	send = func(error) {
		done++
		disk.Submit(&blockdev.Request{Offset: blockdev.RoundDown(random.Int64N(m.StrokeBytes - blockdev.BlockBytes)), Length: blockdev.BlockBytes, Completion: send})
		disk.Kick()
	}
	for range DeepQueue {
		send(nil)
	}
	for done < reads && clk.Step() {
	}
	return clk.Now()
}

type savedFile struct {
	Version int `json:"ssrd_disk_profile"`
	Measured
}

// Save returns the content of a file that Load reads.
func (m Measured) Save() ([]byte, error) {
	if err := m.check(); err != nil {
		return nil, fmt.Errorf("no model can be made of such a disk: %w", err)
	}
	text, err := json.MarshalIndent(savedFile{savedVersion, m}, "", "  ")
	return append(text, '\n'), err
}

// Load returns the model of a saved profile.
func Load(path string) (Model, error) {
	measured, err := readSaved(path)
	if err != nil {
		return nil, fmt.Errorf("the disk profile %s: %w", printable.Text(path), err)
	}
	return measured.Model(printable.Text(filepath.Base(path))), nil
}

func readSaved(path string) (Measured, error) {
	text, err := textfile.Read(path)
	if err != nil {
		return Measured{}, err
	}
	var file savedFile
	switch err := json.Unmarshal(text, &file); {
	case err != nil:
		return Measured{}, fmt.Errorf("it is not as `ssrd measure --save` writes it: %w", err)
	case file.Version == 0:
		return Measured{}, errors.New("it has no ssrd_disk_profile; make one with `ssrd measure --save`")
	case file.Version != savedVersion:
		return Measured{}, fmt.Errorf("it has version %d, which needs a later ssrd", file.Version)
	}
	strict := json.NewDecoder(bytes.NewReader(text))
	strict.DisallowUnknownFields()
	if err := strict.Decode(&file); err != nil {
		return Measured{}, err
	}
	return file.Measured, file.check()
}

func (m Measured) check() error {
	for _, field := range []struct {
		key                string
		value, least, most float64
	}{
		{"size_bytes", float64(m.SizeBytes), 1 << 20, 1 << 50},
		{"outer_bytes_per_second", m.OuterBytesPerSecond, 1e6, 1e12},
		{"inner_bytes_per_second", m.InnerBytesPerSecond, 1e6, 1e12},
		{"random_read_ms", m.RandomReadMs, 1e-4, 1e4},
		{"queue_gain", m.QueueGain, 0.01, 1e3},
		{"read_ahead_bytes", float64(m.ReadAheadBytes), 0, 1 << 28},
	} {
		if field.value < field.least || field.value > field.most {
			return fmt.Errorf("%s is missing or out of range: it must be from %g to %g, not %g", field.key, field.least, field.most, field.value)
		}
	}
	return nil
}
