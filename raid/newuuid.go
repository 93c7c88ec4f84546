package raid

import (
	"errors"
	"slices"

	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/superblock"
)

// NewUUID makes a stopped copy of an array an array of its own, and returns its UUID. If it
// is cut short, it must be run again on the same disks.
func NewUUID(diskNames []string) (uuid string, err error) { return newUUID(Config{Disks: diskNames}) }

func newUUID(config Config) (uuid string, err error) {
	config.Degraded = true // members that were not copied are no part of the new array
	former, fresh := superblock.UUID{}, superblock.NewUUID()
	v, err := open(config.withDefaults(), opening{
		existing: true,
		prepare: func(disks []*inspect.Disk) {
			members := slices.DeleteFunc(slices.Clone(disks), func(d *inspect.Disk) bool { return !d.HoldsArray() })
			for _, d := range members {
				if d.FormerArray != (superblock.UUID{}) {
					former, fresh = d.FormerArray, d.Array
				}
			}
			for _, d := range members {
				if d.Array == former {
					d.Array = fresh
				}
			}
		},
		revise: func(plan *assembly.Plan, _ []*inspect.Disk) error {
			if plan.Array != fresh {
				former = plan.Array
			}
			plan.Array, plan.FormerArray = fresh, former
			return nil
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

// renameLeftOut gives the new UUID to a disk that takes no part in rounds, such as a failed or
// former member. It would otherwise go on passing for a disk of the original.
func renameLeftOut(config Config, name string, former, fresh superblock.UUID) error {
	d := config.opener().OpenOne(name)
	defer d.Close()
	if !d.HoldsArray() || d.HeadLost || d.Array != former && d.Array != fresh {
		return nil
	}
	d.Array, d.Cache = fresh, superblock.CacheMark{}
	// The copy that was read goes last, so that a torn write always leaves one.
	for _, offset := range []int64{d.NextOffset(d.BackupOffset), d.Offset} {
		if err := writeSuperblock(config, d, d.Superblock, offset); err != nil {
			return err
		}
	}
	return nil
}
