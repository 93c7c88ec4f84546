package simulation

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/seam"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

var (
	refusedMixtures = situation("mixtures with a clone refused")
)

// clone is a copy of the array, taken at a cut, that has since been written to.
type clone struct {
	members []*testdisk.Disk // those that were active throughout
	takenAt moment
}

// useClones takes a clone between two lives. Once the original has been written to as
// well, it mixes the two.
func (w *world) useClones() {
	if w.mistakes && w.config.SizeBytes == 0 && !w.stripingInDoubt && w.oneIn(3) {
		w.visitWorkshop()
	}
	if w.mistakes && w.restripes && w.config.SizeBytes == 0 && w.oneIn(8) {
		w.mixStripings()
	}
	switch {
	case !w.clones || w.config.SizeBytes != 0:
	case w.clone == nil:
		w.takeClone()
	case slices.ContainsFunc(w.blocks, func(b block) bool { return b.durableRewrite > w.clone.takenAt }):
		stranger := w.clone.members[w.random.IntN(len(w.clone.members))]
		w.mix(stranger)
		// From now on the operator may name it by mistake.
		w.addDisk(stranger).foreign = true
		w.clones = false
	}
}

// snapshot copies the disks to a bench, and returns a Config for them.
func (w *world) snapshot() (bench, raid.Config) {
	b := bench{}
	config := w.shape.config()
	config.AdmitCache = func([16]byte, raid.CacheMark) error { return nil }
	for _, d := range w.disks {
		b[d.name], config.Disks = d.Clone(testdisk.Options{Name: d.name}), append(config.Disks, d.name)
	}
	return b, config
}

func (w *world) takeClone() {
	w.logf("a clone is used")
	b, config := w.snapshot()
	defer seam.Set(w.seams(b.open))()
	c := &clone{takenAt: w.now}
	// More or fewer runs than the original's, so that generations compare either way.
	for range 1 + w.random.IntN(4) {
		v, err := raid.Open(config)
		if err != nil {
			w.fail(fmt.Errorf("a clone does not assemble: %w", err))
			return
		}
		c.members = nil
		for _, m := range v.Status().Members {
			if m.State == raid.MemberActive {
				c.members = append(c.members, b[m.Path])
			}
		}
		w.fail(errors.Join(blockdev.WriteAt(v, make([]byte, blockBytes), 0), v.Close()))
	}
	w.clone = c
}

// mix starts a copy of the original together with a disk of the clone, in place of one of
// its own or beside them. That must be refused with nothing written.
func (w *world) mix(stranger *testdisk.Disk) {
	b, config := w.snapshot()
	defer seam.Set(w.seams(b.open))()
	name := "clone"
	if d := w.anyDisk(); w.oneIn(2) && slices.ContainsFunc(w.disks, func(other *disk) bool {
		return other != d && other.isActive() && other.troubledAt < w.clone.takenAt
	}) {
		name = d.name
	} else {
		config.Disks = slices.Insert(config.Disks, w.random.IntN(len(config.Disks)), name)
	}
	w.logf("a disk of the clone is mixed in as %s", name)
	b[name] = stranger.Clone(testdisk.Options{Name: name})
	v, err := raid.Open(config)
	if err == nil {
		w.fail(errors.Join(fmt.Errorf("a mixture with a clone's disk as %s was accepted: %+v", name, v.Status().Members), v.Close()))
		return
	}
	w.tally[refusedMixtures]++
	for _, name := range config.Disks {
		if b[name].Changes() > 0 {
			w.fail(fmt.Errorf("a mixture with a clone was refused, but %s was written to: %w", name, err))
		}
	}
}
