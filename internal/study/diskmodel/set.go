package diskmodel

import (
	"slices"

	"ssrd/internal/base/clock"
	"ssrd/internal/disk/blockdev"
)

// Set is the members of one array.
type Set []Device

// NewSet returns count equal disks.
func NewSet(clk clock.Clock, model Model, count int, sizeBytes int64) Set {
	set := make(Set, count)
	for i := range set {
		set[i] = model.NewDisk(clk, sizeBytes)
	}
	return set
}

// Devices returns the disks in the form that raid.Model takes.
func (s Set) Devices() []blockdev.Device {
	devices := make([]blockdev.Device, len(s))
	for i, disk := range s {
		devices[i] = disk
	}
	return devices
}

// Stats adds up the disks' counts.
func (s Set) Stats() Stats {
	var sum Stats
	for _, disk := range s {
		sum = sum.Plus(disk.Stats())
	}
	return sum
}

// Busy reports whether any disk is.
func (s Set) Busy() bool { return slices.ContainsFunc(s, Device.Busy) }
