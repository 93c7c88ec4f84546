package simulation

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math"
	"slices"
)

// value is what a sector holds: the number of a write, or one of these.
type value uint32

const (
	zeros value = 0
	// undefined stands for any bytes: those of a trim on RAID 0, or of new space.
	undefined value = math.MaxUint32 - iota
	// corrupted stands for any bytes or an error. A disk lied while no checksum applied.
	corrupted
	// garbage is what valueOf makes of bytes that no write has put in that sector.
	garbage
)

// history holds the values that one sector of the volume has been given.
type history struct {
	values []value // in the order submitted
	// A read returns values[answered] or a later one, and a crash keeps values[durable]
	// or a later one.
	answered, durable int
	// touched is set once a change has been submitted since the last restart.
	touched bool
}

// histories are those of consecutive sectors.
type histories []history

func newHistories(sectors int, first value) histories {
	const usualLength = 8
	all, values := make(histories, sectors), make([]value, usualLength*sectors)
	for i := range all {
		all[i].values = append(values[i*usualLength:][:0:usualLength], first)
	}
	return all
}

// stamp fills sectors with a value, and with their own numbers to expose misplacement.
func stamp(p []byte, firstSector int, v value) {
	for i := range len(p) / sectorBytes {
		sector := p[i*sectorBytes:][:sectorBytes]
		binary.LittleEndian.PutUint32(sector, uint32(v))
		binary.LittleEndian.PutUint32(sector[sectorBytes-4:], uint32(v)*uint32(firstSector+i+1))
	}
}

var zeroBlock [blockBytes]byte

// valueOf is the inverse of stamp, for the sector at the start of p.
func valueOf(p []byte, sector int) value {
	v := binary.LittleEndian.Uint32(p)
	if binary.LittleEndian.Uint32(p[sectorBytes-4:]) != v*uint32(sector+1) || !bytes.Equal(p[4:sectorBytes-4], zeroBlock[:sectorBytes-8]) {
		return garbage
	}
	return value(v)
}

func (v value) String() string {
	switch v {
	case undefined:
		return "undefined"
	case corrupted:
		return "corrupted"
	case garbage:
		return "garbage"
	}
	return fmt.Sprint(uint32(v))
}

func (h *history) allows(v value, floor int) bool {
	return slices.Contains(h.values[floor:], v) || h.isOpen(floor)
}

// isOpen reports whether any bytes will do.
func (h *history) isOpen(floor int) bool {
	return slices.Contains(h.values[floor:], undefined) || slices.Contains(h.values[floor:], corrupted)
}

// check judges what a read has shown. What it shows of an untouched sector must then stay
// so, through any further crash and whichever mirror survives, unless writes were lost.
func (h *history) check(v value, floor int, lossy bool) error {
	if !h.touched {
		floor = h.durable
	}
	if !h.allows(v, floor) {
		return fmt.Errorf("has value %v, want one of %v", v, h.values[floor:])
	}
	if !h.touched && !lossy && len(h.values) > floor+1 && !h.isOpen(floor) {
		h.answered, h.durable, h.values = len(h.values), len(h.values), append(h.values, v)
	}
	return nil
}

// submit notes a change, and returns its place in each sector's history.
func (s histories) submit(v value) []int {
	places := make([]int, len(s))
	for i := range s {
		places[i] = len(s[i].values)
		s[i].values, s[i].touched = append(s[i].values, v), true
	}
	return places
}

func (s histories) answer(places []int) {
	for i, place := range places {
		s[i].answered = max(s[i].answered, place)
	}
}

func (s histories) makeDurable(places []int) {
	for i, place := range places {
		s[i].durable = max(s[i].durable, place)
	}
}

// floors tells how old the answer may be to a read that starts now.
func (s histories) floors() (answered, durable []int) {
	answered, durable = make([]int, len(s)), make([]int, len(s))
	for i := range s {
		answered[i], durable[i] = s[i].answered, s[i].durable
	}
	return answered, durable
}

func (s histories) restart() {
	for i := range s {
		s[i].answered, s[i].touched = s[i].durable, false
	}
}
