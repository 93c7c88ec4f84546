package lstm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"math"

	"ssrd/internal/predict/lstm/network"
)

// A model file is little-endian:
//
//	header
//	int64    the input deltas, then the target deltas, commonest first
//	uint16   the candidates
//	float32  the weights, in the network's order
//	uint32   CRC32C of all the above
const (
	magic         = "SSRDLSTM"
	formatVersion = 1
	checksumBytes = 4
	// maxWeight is far beyond what training reaches, and too small to overflow a sum.
	maxWeight = 1e6
)

var (
	errNotModel = errors.New("not an LSTM model; make one with 'ssrd train'")
	errDamaged  = errors.New("the model is damaged; copy it again, or make a new one with 'ssrd train'")
)

type header struct {
	Magic                                 [len(magic)]byte
	Version                               uint32
	Width, PredictAhead                   uint16
	InputDeltaClasses, OutputDeltaClasses uint16
	InputDeltas, TargetDeltas, Candidates uint16
}

func (h header) shape() network.Shape {
	return network.Shape{
		Width:              int(h.Width),
		InputDeltaClasses:  int(h.InputDeltaClasses),
		OutputDeltaClasses: int(h.OutputDeltaClasses),
		SizeClasses:        SizeClasses,
	}
}

func (h header) withinLimits() bool {
	return h.Width >= 1 && h.Width <= MaxWidth &&
		h.PredictAhead >= 1 && h.PredictAhead <= MaxPredictAhead &&
		h.InputDeltas < h.InputDeltaClasses && h.InputDeltaClasses <= MaxDeltas+1 &&
		h.TargetDeltas < h.OutputDeltaClasses && h.OutputDeltaClasses <= MaxDeltas+1 &&
		h.Candidates >= 1 && h.Candidates <= h.OutputDeltaClasses
}

// bodyBytes is the length of what lies between the header and the checksum.
func (h header) bodyBytes() int {
	return 8*int(h.InputDeltas+h.TargetDeltas) + 2*int(h.Candidates) + 4*h.shape().WeightCount()
}

func newChecksum() hash.Hash32 { return crc32.New(crc32.MakeTable(crc32.Castagnoli)) }

func (m *Model) encode(w io.Writer) error {
	h := header{
		Magic:              [len(magic)]byte([]byte(magic)),
		Version:            formatVersion,
		Width:              uint16(m.Network.Width),
		PredictAhead:       uint16(m.PredictAhead),
		InputDeltaClasses:  uint16(m.Network.InputDeltaClasses),
		OutputDeltaClasses: uint16(m.Network.OutputDeltaClasses),
		InputDeltas:        uint16(m.Inputs.Len()),
		TargetDeltas:       uint16(m.Targets.Len()),
		Candidates:         uint16(len(m.Candidates)),
	}
	checksum := newChecksum()
	summed := io.MultiWriter(w, checksum)
	for _, part := range append([]any{h}, m.body()...) {
		if err := binary.Write(summed, binary.LittleEndian, part); err != nil {
			return err
		}
	}
	return binary.Write(w, binary.LittleEndian, checksum.Sum32())
}

// body lists the slices that follow the header, for encoding/binary.
func (m *Model) body() []any {
	return []any{m.Inputs.deltas, m.Targets.deltas, m.Candidates, m.Network.Weights}
}

// decode allocates in proportion to the bytes that r really has, whatever the
// header claims, and reads no further than a header within the limits allows.
func decode(r io.Reader) (*Model, error) {
	checksum := newChecksum()
	h, err := decodeHeader(io.TeeReader(r, checksum))
	if err != nil {
		return nil, err
	}
	bodyBytes := h.bodyBytes()
	rest, err := io.ReadAll(io.LimitReader(r, int64(bodyBytes+checksumBytes+1)))
	if err != nil {
		return nil, err
	}
	if len(rest) != bodyBytes+checksumBytes {
		return nil, fmt.Errorf("wrong length: %w", errDamaged)
	}
	checksum.Write(rest[:bodyBytes])
	if checksum.Sum32() != binary.LittleEndian.Uint32(rest[bodyBytes:]) {
		return nil, fmt.Errorf("wrong checksum: %w", errDamaged)
	}
	return decodeBody(h, bytes.NewReader(rest))
}

func decodeHeader(r io.Reader) (header, error) {
	var h header
	err := binary.Read(r, binary.LittleEndian, &h)
	switch {
	case err != nil && !errors.Is(err, io.EOF) && !errors.Is(err, io.ErrUnexpectedEOF):
		return h, err
	case string(h.Magic[:]) != magic:
		return h, errNotModel
	case h.Version != formatVersion:
		return h, fmt.Errorf("the model has format version %d and this ssrd reads version %d; "+
			"use the ssrd that made it, or make a new one with 'ssrd train'", h.Version, formatVersion)
	case !h.withinLimits():
		return h, fmt.Errorf("impossible dimensions: %w", errDamaged)
	}
	return h, nil
}

func decodeBody(h header, r io.Reader) (*Model, error) {
	m := &Model{
		Network:      network.New(h.shape()),
		PredictAhead: int(h.PredictAhead),
		Inputs:       Vocabulary{deltas: make([]int64, h.InputDeltas)},
		Targets:      Vocabulary{deltas: make([]int64, h.TargetDeltas)},
		Candidates:   make([]uint16, h.Candidates),
	}
	for _, part := range m.body() {
		if err := binary.Read(r, binary.LittleEndian, part); err != nil {
			return nil, err
		}
	}
	m.Inputs, m.Targets = vocabularyOf(m.Inputs.deltas), vocabularyOf(m.Targets.deltas)
	if err := m.checkValues(); err != nil {
		return nil, fmt.Errorf("%w: %w", err, errDamaged)
	}
	return m, nil
}

func (m *Model) checkValues() error {
	for _, delta := range m.Targets.deltas {
		if !plausibleDelta(delta) {
			return fmt.Errorf("a delta of %d bytes", delta)
		}
	}
	for _, class := range m.Candidates {
		if int(class) >= m.Network.OutputDeltaClasses {
			return fmt.Errorf("an unknown class %d", class)
		}
	}
	for _, weight := range m.Network.Weights {
		if math.IsNaN(float64(weight)) || math.Abs(float64(weight)) > maxWeight {
			return fmt.Errorf("a weight of %g", weight)
		}
	}
	return nil
}
