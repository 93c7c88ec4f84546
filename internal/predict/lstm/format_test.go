package lstm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"

	"ssrd/internal/predict"
	"ssrd/internal/predict/lstm/network"
)

// randomModel is untrained, and prefetches after every read.
func randomModel(width, deltaCount int) *Model {
	var deltas []int64
	var candidates []uint16
	for class := 1; class <= deltaCount; class++ {
		deltas, candidates = append(deltas, int64(class)*4096), append(candidates, uint16(class))
	}
	shape := network.Shape{Width: width, InputDeltaClasses: deltaCount + 1, OutputDeltaClasses: deltaCount + 1, SizeClasses: SizeClasses}
	return &Model{
		Network:      network.NewRandom(shape, rand.New(rand.NewPCG(1, 0))),
		PredictAhead: 2,
		Inputs:       vocabularyOf(deltas),
		Targets:      vocabularyOf(slices.Clone(deltas)),
		Candidates:   candidates,
	}
}

func encoded(t testing.TB, m *Model) []byte {
	var file bytes.Buffer
	if err := m.encode(&file); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func withChecksum(data []byte) []byte {
	checksum := newChecksum()
	checksum.Write(data)
	return binary.LittleEndian.AppendUint32(slices.Clone(data), checksum.Sum32())
}

func TestModelSurvivesEncoding(t *testing.T) {
	want := randomModel(3, 4)
	want.Targets = vocabularyOf([]int64{-512, 1 << 40})
	got, err := decode(bytes.NewReader(encoded(t, want)))
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("decoded %+v, %v; want %+v", got, err, want)
	}
}

// The fixture was trained on this cycle. It pins the meaning of every byte,
// the order of the weights and gates included.
func TestVersion1FileStillPredicts(t *testing.T) {
	model, err := Load("testdata/version1.model")
	if err != nil {
		t.Fatal(err)
	}
	deltas, lengths := []int64{1 << 20, 1 << 20, -512 << 10}, []int64{4096, 8192, 65536}
	p := NewPredictor(model, predict.Environment{Virtual: true})
	read := predict.Read{Offset: 1 << 30, Length: lengths[0]}
	for i := range 30 {
		plan, _ := p.Observe(read, nil)
		read.Offset, read.Length = read.Offset+deltas[i%3], lengths[(i+1)%3]
		if want := []predict.Range{{Offset: read.Offset, Length: read.Length}}; i > 6 && !slices.Equal(plan, want) {
			t.Fatalf("after read %d: planned %v, want %v", i, plan, want)
		}
	}
}

func TestEveryDamageIsFound(t *testing.T) {
	file := encoded(t, randomModel(1, 2))
	for i := range file {
		changed := slices.Clone(file)
		changed[i] ^= 1 << (i % 8)
		for what, damaged := range map[string][]byte{"changed": changed, "cut": file[:i]} {
			if _, err := decode(bytes.NewReader(damaged)); err == nil || !strings.Contains(err.Error(), "ssrd train") {
				t.Fatalf("%s at byte %d: error %v, want one with a way out", what, i, err)
			}
		}
	}
	if _, err := decode(bytes.NewReader(append(file, 0))); !errors.Is(err, errDamaged) {
		t.Errorf("with a byte more: error %v", err)
	}
}

func TestNewerVersionIsNamed(t *testing.T) {
	file := encoded(t, randomModel(1, 2))
	file[len(magic)] = formatVersion + 1
	if _, err := decode(bytes.NewReader(file)); err == nil || !strings.Contains(err.Error(), "format version 2") {
		t.Errorf("error %v, want the version", err)
	}
}

func TestBadValuesAreRefusedDespiteTheChecksum(t *testing.T) {
	for name, spoil := range map[string]func(*Model){
		"NaN weight":        func(m *Model) { m.Network.Weights[5] = float32(math.NaN()) },
		"huge weight":       func(m *Model) { m.Network.Weights[5] = -1e30 },
		"huge delta":        func(m *Model) { m.Targets.deltas[0] = math.MaxInt64 },
		"unknown candidate": func(m *Model) { m.Candidates[0] = 3 },
		"no candidate":      func(m *Model) { m.Candidates = nil },
		"too many inputs":   func(m *Model) { m.Inputs = vocabularyOf([]int64{1, 2, 3}) },
	} {
		model := randomModel(1, 2)
		spoil(model)
		if _, err := decode(bytes.NewReader(encoded(t, model))); !errors.Is(err, errDamaged) {
			t.Errorf("%s: error %v", name, err)
		}
	}
}

func TestHeaderAloneAllocatesLittle(t *testing.T) {
	file := encoded(t, randomModel(1, 2))
	binary.LittleEndian.PutUint16(file[len(magic)+4:], MaxWidth) // claims 80 MiB
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := decode(bytes.NewReader(file))
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; !errors.Is(err, errDamaged) || allocated > 1<<20 {
		t.Errorf("allocated %d bytes, error %v", allocated, err)
	}
}

// FuzzDecode supplies the checksum, or little would get past it.
func FuzzDecode(f *testing.F) {
	fixture, err := os.ReadFile("testdata/version1.model")
	if err != nil {
		f.Fatal(err)
	}
	for _, file := range [][]byte{fixture, encoded(f, randomModel(1, 1)), encoded(f, randomModel(2, 3))} {
		f.Add(file[:len(file)-checksumBytes])
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		file := withChecksum(data)
		model, err := decode(bytes.NewReader(file))
		if err != nil {
			return
		}
		if !bytes.Equal(encoded(t, model), file) {
			t.Error("the model encodes to other bytes")
		}
		p := NewPredictor(model, predict.Environment{Virtual: true})
		for _, r := range readsWithDeltas(model.Inputs.deltas...) {
			plan, _ := p.Observe(predict.Read{Offset: r.Offset & (1<<61 - 1), Length: r.Length}, nil)
			if len(plan) > 0 && (plan[0].Offset < 0 || plan[0].Length <= 0 || plan[0].Length > 32<<20) {
				t.Fatalf("planned %v", plan)
			}
		}
	})
}
