package cachedisk_test

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

func (r *rig) check(offset, length int64) {
	r.t.Helper()
	p := make([]byte, length)
	r.must(blockdev.ReadAt(r.cache, p, offset))
	for i, got := range p {
		if want := r.want[offset+int64(i)]; got != want {
			r.t.Fatalf("byte %d is %#x, and should be %#x", offset+int64(i), got, want)
		}
	}
}

// checkMembers requires that the array, opened without cache disks, holds everything.
func (r *rig) checkMembers() {
	r.t.Helper()
	volume, err := raid.Open(r.volume)
	r.must(err)
	got := make([]byte, volumeBytes)
	r.must(blockdev.ReadAt(volume, got, 0))
	r.must(volume.Close())
	if !bytes.Equal(got, r.want) {
		r.t.Fatal("the members do not hold what was written")
	}
}

func (r *rig) awaitEvent(kind raid.EventKind) raid.Event {
	for e := range r.events {
		if e.Kind == kind {
			return e
		}
	}
	panic("events are never closed")
}

func (r *rig) wantState(want cachedisk.State) {
	r.t.Helper()
	if status := r.cache.Status(); status.State != want {
		r.t.Fatalf("the state should be %s: %+v", want, status)
	}
}

// wantError requires an error that has the phrases, and wraps kind unless that is nil.
func (r *rig) wantError(err, kind error, phrases ...string) {
	r.t.Helper()
	if err == nil || kind != nil && !errors.Is(err, kind) {
		r.t.Fatalf("got %v, want an error of the kind %v that says %q", err, kind, phrases)
	}
	for _, phrase := range phrases {
		if !strings.Contains(err.Error(), phrase) {
			r.t.Errorf("%q does not say %q", err, phrase)
		}
	}
}

// wantRefusal requires a start that fails, has written nothing, and keeps no disk open.
func (r *rig) wantRefusal(kind error, phrases ...string) {
	r.t.Helper()
	unchanged := r.watchDisks()
	r.wantError(r.tryOpen(), kind, phrases...)
	unchanged()
}

func (r *rig) watchDisks() (wantUnchangedAndClosed func()) {
	members, changes := r.readMembers(), map[string]uint64{}
	for name, ssd := range r.ssds {
		changes[name] = ssd.Changes()
	}
	return func() {
		r.t.Helper()
		if !slices.EqualFunc(members, r.readMembers(), bytes.Equal) {
			r.t.Error("the members were changed")
		}
		for name, ssd := range r.ssds {
			if ssd.Changes() != changes[name] || ssd.InUse() {
				r.t.Errorf("%s was changed, or is still open", name)
			}
		}
	}
}
