package raid

import (
	"errors"
	"fmt"

	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

var errScrubbing = errors.New("a scrub is running; wait for it, or run: ssrd scrub --stop")

// Scrub starts reading every member, and returns the ID under which Status reports it.
// Blocks that are unreadable or fail their checksums are rewritten from a good copy, and
// blocks with no checksum get one. Where mirrors differ and there is no checksum to say
// which is right, repair lets the lower slot win. On RAID 0 without checksums it finds only
// unreadable blocks. A scrub goes on after a restart. One that was paused goes on
// from its place, unless only now is it to repair.
func (v *Volume) Scrub(repair bool) (taskID int, err error) {
	defer v.roster.takeTurn()() // the geometry must not change under it
	if err := checkScrub(v, repair); err != nil {
		return 0, err
	}
	from := v.metadata.Account().Scrub
	if from.Running || repair && !from.Repair {
		from = superblock.Scrub{}
	}
	from.Repair = repair
	return v.background.Scrub(v.mirrors(), from)
}

// PauseScrub ends the scrub that is running, and keeps its place for the next Scrub, across restarts too.
func (v *Volume) PauseScrub() error { return v.background.StopScrub(true) }

// StopScrub ends the scrub that is running or paused, for good.
func (v *Volume) StopScrub() error {
	err := v.background.StopScrub(false)
	if state := v.metadata.Account().Scrub; state.Running || state.Position == 0 || v.closing.Load() {
		return err
	}
	v.metadata.Update(func(s *superblock.Superblock) { s.Scrub = s.Scrub.Abandoned() })
	return v.metadata.Commit()
}

func checkScrub(v *Volume, repair bool) error {
	switch {
	case v.closing.Load():
		return errClosed
	case repair && v.config.ReadOnly:
		return errReadOnly
	case v.striping.Load().Moving(): // the mirrors of a new pair differ where nothing has been moved yet
		return errRestriping("scrub")
	}
	for _, m := range v.mirrors() {
		snapshot := m.Snapshot()
		for _, c := range snapshot.Slots {
			if c.State != membership.Active {
				return fmt.Errorf("slot %d is %s, so its pair cannot be compared; scrub once it is rebuilt", c.Slot, memberState(c.State))
			}
		}
		if v.config.ReadOnly && snapshot.Health == mirror.Resyncing {
			return errors.New("the mirrors need a resync first; serve without --read-only until it is done")
		}
	}
	return nil
}

// resumeScrub leaves the position on the disks, for the next start, if a member is out.
func resumeScrub(v *Volume) {
	state := v.metadata.Account().Scrub
	if !state.Running {
		return
	}
	err := checkScrub(v, state.Repair)
	if err == nil {
		_, err = v.background.Scrub(v.mirrors(), state)
	}
	if err != nil {
		v.config.Logger.Warn("cannot go on with the scrub that was running", "error", err)
	}
}
