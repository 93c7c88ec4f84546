package raid

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/superblock"
)

// NewUUID makes a stopped copy of an array an array of its own, and returns its UUID. Each
// name must lead to one of its disks. If it is cut short, it must be run again on the same disks.
func NewUUID(diskNames []string) (uuid string, err error) { return newUUID(Config{Disks: diskNames}) }

func newUUID(config Config) (uuid string, err error) {
	config.Degraded = true // members that were not copied are no part of the new array
	former, fresh := superblock.UUID{}, superblock.NewUUID()
	v, err := open(config.withDefaults(), opening{
		existing: true,
		prepare: func(disks []*inspect.Disk) error {
			for _, d := range disks {
				// A mistyped name would leave a disk of the copy behind, passing for the original's.
				if d.Superblock == nil || d.IsClaim() {
					return fmt.Errorf("%w; check the name, or leave it out", d.Holding().Reason)
				}
				if d.FormerArray != (superblock.UUID{}) {
					former, fresh = d.FormerArray, d.Array
				}
			}
			for _, d := range disks {
				if d.Array == former {
					d.Array = fresh
				}
			}
			return nil
		},
		revise: func(plan *assembly.Plan, _ []*inspect.Disk) error {
			if plan.Array != fresh {
				former = plan.Array
			}
			plan.Array, plan.FormerArray = fresh, former
			return checkAllWritable(plan, config.Disks)
		},
	})
	if err != nil {
		return "", err
	}
	for _, name := range config.Disks {
		if slices.ContainsFunc(v.roster.copies(), func(c *membership.Copy) bool { return c.Name == name && c.State.Online() }) {
			continue
		}
		if err := renameLeftOut(v.config, name, former, fresh); err != nil {
			return "", errors.Join(err, v.Close())
		}
	}
	v.metadata.Update(func(s *superblock.Superblock) { s.FormerArray = superblock.UUID{} })
	return fresh.String(), v.Close()
}

// checkAllWritable refuses a disk that a start would leave alone, since each gets the new UUID.
func checkAllWritable(plan *assembly.Plan, names []string) error {
	for _, name := range names {
		for d, ruling := range plan.Rulings {
			if d.Name == name && ruling.Refusal != nil {
				return fmt.Errorf("%w; leave it out", ruling.Refusal)
			}
		}
	}
	return nil
}

// renameLeftOut gives the new UUID to a disk that takes no part in rounds, such as a failed or
// former member. It would otherwise go on passing for a disk of the original.
func renameLeftOut(config Config, name string, former, fresh superblock.UUID) error {
	d := config.opener().OpenOne(name)
	defer d.Close()
	if !d.HoldsArray() || d.HeadLost || d.Array != former && d.Array != fresh {
		return nil
	}
	if err := d.Settle(config.HangTimeout); err != nil {
		return err
	}
	d.Array, d.Cache = fresh, superblock.CacheMark{}
	// The copy that was read goes last, so that a torn write always leaves one.
	for _, offset := range []int64{superblock.Beside(d.Geometry.Label(d.Device.Info()), d.NextOffset(d.BackupOffset)), d.Offset} {
		if err := writeSuperblock(config, d, d.Superblock, offset); err != nil {
			return err
		}
	}
	return nil
}
