package diskmodel

import (
	"fmt"
	"strings"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
)

// Model is a kind of disk: a Profile or a Mechanics.
type Model interface {
	// String is its name.
	String() string
	// NewDisk returns an idle disk of this kind.
	NewDisk(clk clock.Clock, sizeBytes int64) Device
}

// Device is a model disk. It never fails.
type Device interface {
	blockdev.Device
	// Clock is the time that the disk lives in, by which a member's queue measures it.
	Clock() clock.Clock
	// Stats returns the counts so far.
	Stats() Stats
	// Busy reports whether the disk has a request that it will complete unaided.
	Busy() bool
}

// Lookup returns the built-in model of that name.
func Lookup(name string) (Model, error) {
	var names []string
	for _, model := range []Model{Nearline(), Desktop(), HDD(), SSD(), Network(), Cheetah9LP(), Instant()} {
		if strings.EqualFold(strings.TrimSpace(name), model.String()) {
			return model, nil
		}
		names = append(names, model.String())
	}
	return nil, fmt.Errorf("unknown disk model %q: use one of %s", name, strings.Join(names, ", "))
}
