package raid

import (
	"slices"
	"sync"
	"time"

	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/mirror"
)

// roster decides which disks fill a running volume's slots, and keeps the hot spares.
type roster struct {
	volume *Volume
	// turn is held across the I/O of a change of members.
	turn chan struct{}

	mu     sync.Mutex
	spares []*inspect.Disk // changed only by the holder of turn
	// notes say, by slot, what has become of a member since it went missing.
	notes    map[int]string
	returned map[int]time.Time // when each slot's member was last taken back
}

func newRoster(v *Volume) *roster {
	return &roster{volume: v, turn: make(chan struct{}, 1), notes: map[int]string{}, returned: map[int]time.Time{}}
}

// takeTurn waits until no other change of members is under way.
func (r *roster) takeTurn() (done func()) {
	r.turn <- struct{}{}
	return func() { <-r.turn }
}

func (r *roster) mirrorOf(slot int) *mirror.Mirror {
	return r.volume.mirrors()[slot/r.volume.shared.Width]
}

// members lists the copies in all slots.
func (r *roster) members() (all []*membership.Copy) {
	for _, m := range r.volume.mirrors() {
		all = append(all, m.Snapshot().Slots...)
	}
	return all
}

// copies lists those in the slots, and then the successors and former members.
func (r *roster) copies() []*membership.Copy {
	var slots, extras []*membership.Copy
	for _, m := range r.volume.mirrors() {
		s := m.Snapshot()
		if slots = append(slots, s.Slots...); s.Extra != nil {
			extras = append(extras, s.Extra)
		}
	}
	return append(slots, extras...)
}

func (r *roster) countOnline() (count int) {
	for _, m := range r.volume.mirrors() {
		count += len(m.Snapshot().Online)
	}
	return count
}

func (r *roster) note(slot int) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.notes[slot]
}

func (r *roster) setNote(slot int, note string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.notes[slot] = note
}

// cameBack reports whether a member was taken back a moment ago. An operator who plugs a disk
// in and then asks for that should not be told off.
func (r *roster) cameBack(c *membership.Copy) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	at, ok := r.returned[c.Slot]
	return ok && time.Since(at) < longestRejoinDelay
}

func (r *roster) setCameBack(c *membership.Copy) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.returned[c.Slot] = time.Now()
}

// keepSpares takes the devices of the blank spares among the disks.
func (r *roster) keepSpares(disks []*inspect.Disk) {
	for _, d := range disks {
		if d.Spare && d.Unusable == nil && !d.HoldsArray() {
			r.spares = append(r.spares, &inspect.Disk{Name: d.Name, Device: d.Device})
			d.Device = nil
		}
	}
}

func (r *roster) spareNames() (names []string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, d := range r.spares {
		names = append(names, d.Name)
	}
	return names
}

// spare returns nil if none has the name. The caller has the turn.
func (r *roster) spare(name string) *inspect.Disk {
	if index := slices.IndexFunc(r.spares, func(d *inspect.Disk) bool { return d.Name == name }); index >= 0 {
		return r.spares[index]
	}
	return nil
}

// dropSpare closes it, unless it has been handed on. The caller has the turn.
func (r *roster) dropSpare(spare *inspect.Disk) {
	spare.Close()
	r.mu.Lock()
	defer r.mu.Unlock()
	r.spares = slices.DeleteFunc(r.spares, func(d *inspect.Disk) bool { return d == spare })
}

func (r *roster) closeSpares() {
	r.mu.Lock()
	defer r.mu.Unlock()
	inspect.CloseAll(r.spares)
}
