package raid

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"slices"
)

const sectorBytes = 512

// oracle knows which values each sector of the volume may have. A value is the number
// of a write, or 0 for zeros.
type oracle []history

type history struct {
	values []uint32 // in the order submitted
	// A read returns values[answered] or a later one, and a crash keeps values[durable]
	// or a later one.
	answered, durable int
	// touched is set once a change has been submitted since the last restart.
	touched bool
}

func newOracle(volumeBytes int64) oracle {
	o := make(oracle, volumeBytes/sectorBytes)
	for i := range o {
		o[i].values = []uint32{0}
	}
	return o
}

// stamp fills sectors with a value, and with their own numbers to expose misplacement.
func stamp(p []byte, firstSector int, value uint32) {
	for i := range len(p) / sectorBytes {
		sector := p[i*sectorBytes:][:sectorBytes]
		binary.LittleEndian.PutUint32(sector, value)
		binary.LittleEndian.PutUint32(sector[sectorBytes-4:], value*uint32(firstSector+i+1))
	}
}

// submit notes a change, and returns its place in each sector's history.
func (o oracle) submit(value uint32) (places []int) {
	for i := range o {
		places = append(places, len(o[i].values))
		o[i].values, o[i].touched = append(o[i].values, value), true
	}
	return places
}

func (o oracle) answer(places []int) {
	for i, place := range places {
		o[i].answered = max(o[i].answered, place)
	}
}

func (o oracle) makeDurable(places []int) {
	for i, place := range places {
		o[i].durable = max(o[i].durable, place)
	}
}

// floors tells how old the answer may be to a read that starts now.
func (o oracle) floors() (answered, durable []int) {
	answered, durable = make([]int, len(o)), make([]int, len(o))
	for i, h := range o {
		answered[i], durable[i] = h.answered, h.durable
	}
	return answered, durable
}

// check judges a read. What it shows of an untouched sector must then stay so, through
// any further crash and whichever mirror survives, unless a loss has been reported.
func (o oracle) check(p []byte, firstSector int, floors []int, lossy bool) error {
	want := make([]byte, sectorBytes)
	for i, floor := range floors {
		h, sector := &o[i], p[i*sectorBytes:][:sectorBytes]
		value := binary.LittleEndian.Uint32(sector)
		stamp(want, firstSector+i, value)
		if !h.touched {
			floor = h.durable
		}
		if !bytes.Equal(sector, want) || !slices.Contains(h.values[floor:], value) {
			return fmt.Errorf("sector %d has value %d, want one of %v", firstSector+i, value, h.values[floor:])
		}
		if !h.touched && !lossy && len(h.values) > floor+1 {
			h.answered, h.durable, h.values = len(h.values), len(h.values), append(h.values, value)
		}
	}
	return nil
}

func (o oracle) restart() {
	for i := range o {
		o[i].answered, o[i].touched = o[i].durable, false
	}
}
