// Package seam lets a simulation stand in for the host: it supplies the disks, and shrinks
// limits so that tiny volumes overflow them. That keeps both out of the public API.
//
// Like the host's device names, the seams are the same for a whole process. An array or a
// command reads them once, as it starts.
package seam

import (
	"sync/atomic"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
)

// Seams are all zero outside a simulation, and each zero stands for the real thing.
type Seams struct {
	// OpenDisk opens a disk by name.
	OpenDisk func(name string, o member.Options) (blockdev.Device, error)
	// ListDisks gives the host's block devices.
	ListDisks func() []member.BlockDevice

	// Format is that of a new array, from 2 on.
	Format int
	// RegionBytes is what one bit of a new array's bitmaps covers.
	RegionBytes int64
	// WindowBytes is how much a rebuild, resync or scrub holds at a time.
	WindowBytes int64
	Limits      Limits
}

// Limits bound what raid keeps in memory and in superblocks. None may be above the real one.
type Limits struct {
	// NoTableCache keeps no page of the checksum table. A tiny volume has only one.
	NoTableCache bool
	// Summaries are kept of a table that is not cached, even if the disks do not seek.
	Summaries bool
	// WaitingBytes of memory may hold a column's checksums that are not in its table yet.
	WaitingBytes int64
	// RingBlocks of the log of checksums are used. An array must keep the same number.
	RingBlocks int64
	// PaddedReads may be widened to fit a summary at a time, and SlowReads may compare or repair.
	PaddedReads, SlowReads int
	// LostRanges can be marked on a member, and DamagedRanges are remembered for status.
	LostRanges, DamagedRanges int
	// FormerMembers of a column are remembered as donors.
	FormerMembers int
	// LineageRuns is how many starts a superblock remembers.
	LineageRuns int
}

var current atomic.Pointer[Seams]

// Get returns the seams that are in force.
func Get() Seams {
	if s := current.Load(); s != nil {
		return *s
	}
	return Seams{}
}

// Set puts seams in force until restore is called.
func Set(s Seams) (restore func()) {
	previous := current.Swap(&s)
	return func() { current.Store(previous) }
}
