package clock

import "time"

// Virtual is a Clock that moves only when told to. Functions due at the same
// time run in the order they were scheduled, so a run is repeatable. It is for
// one goroutine. The zero value is ready to use.
type Virtual struct {
	now       time.Duration
	scheduled uint64
	// events is a binary min-heap. container/heap would allocate for each event.
	events []event
}

type event struct {
	due      time.Duration
	sequence uint64
	run      func()
}

func (e event) before(other event) bool {
	return e.due < other.due || e.due == other.due && e.sequence < other.sequence
}

// Now implements Clock.
func (v *Virtual) Now() time.Duration { return v.now }

// AfterFunc implements Clock.
func (v *Virtual) AfterFunc(delay time.Duration, f func()) {
	v.scheduled++
	v.events = append(v.events, event{v.now + max(delay, 0), v.scheduled, f})
	for child := len(v.events) - 1; child > 0; {
		parent := (child - 1) / 2
		if !v.events[child].before(v.events[parent]) {
			break
		}
		v.events[child], v.events[parent] = v.events[parent], v.events[child]
		child = parent
	}
}

// NextDue is the time of the next scheduled function, if there is one.
func (v *Virtual) NextDue() (due time.Duration, ok bool) {
	if len(v.events) == 0 {
		return 0, false
	}
	return v.events[0].due, true
}

// Step moves to the next scheduled function and runs it. It reports false when
// there is none.
func (v *Virtual) Step() bool {
	if len(v.events) == 0 {
		return false
	}
	next := v.pop()
	v.now = next.due
	next.run()
	return true
}

// RunUntil runs everything due by deadline, and leaves the clock no earlier.
func (v *Virtual) RunUntil(deadline time.Duration) {
	for len(v.events) > 0 && v.events[0].due <= deadline {
		v.Step()
	}
	v.now = max(v.now, deadline)
}

// Drain runs until nothing is scheduled.
func (v *Virtual) Drain() {
	for v.Step() {
	}
}

func (v *Virtual) pop() event {
	first, last := v.events[0], len(v.events)-1
	v.events[0], v.events[last] = v.events[last], event{}
	v.events = v.events[:last]
	for parent := 0; ; {
		child := 2*parent + 1
		if child+1 < last && v.events[child+1].before(v.events[child]) {
			child++
		}
		if child >= last || !v.events[child].before(v.events[parent]) {
			return first
		}
		v.events[child], v.events[parent] = v.events[parent], v.events[child]
		parent = child
	}
}
