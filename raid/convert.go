package raid

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/superblock"
)

// Upgrade gives a stopped array the newest format and a checksum table, without moving data
// or changing its size. Member files are extended if need be. Writes and scrubs then fill
// the table. If it is cut short, the array still opens, and it can be run again.
func Upgrade(diskNames []string) error { return upgrade(Config{Disks: diskNames}) }

func upgrade(config Config) error {
	v, err := open(config.withDefaults(), opening{existing: true, revise: planUpgrade})
	if err != nil {
		return err
	}
	return v.Close()
}

func planUpgrade(plan *assembly.Plan, seated []*inspect.Disk) error {
	if plan.Table != (superblock.Table{}) {
		return nil
	}
	roomBytes, tightest := int64(math.MaxInt64), ""
	for i, seat := range plan.Seats {
		switch d := seated[i]; {
		case seat.Extra && !seat.Successor:
		case seat.State != superblock.Active:
			return fmt.Errorf("slot %d is %v; list all of the array's disks, and serve it until it is clean, before the upgrade", seat.Index, seat.State)
		case !isFile(d.Name) && d.Device.Info().SizeBytes < roomBytes:
			roomBytes, tightest = d.Device.Info().SizeBytes, d.Name
		}
	}
	g := plan.Geometry
	g.Format = superblock.Version
	g, fits := g.WithTable(roomBytes)
	if !fits {
		wanted, _ := g.WithTable(math.MaxInt64)
		return fmt.Errorf("there is no room for checksums: %s has %d bytes, and each member needs %s more. Enlarge the members, "+
			"or swap each for a larger disk with ssrd replace, and do not grow the volume first. Nothing was written",
			tightest, roomBytes, bytesize.Format(wanted.RoomyBytes()-roomBytes))
	}
	for _, d := range seated[:plan.Members] {
		if grower, ok := d.Device.(blockdev.Grower); ok && isFile(d.Name) {
			if _, err := grower.Grow(g.RoomyBytes()); err != nil {
				return fmt.Errorf("extend %s: %w", d.Name, err)
			}
		}
		if err := d.CheckSize(g.MemberBytes()); err != nil {
			return err
		}
	}
	plan.Geometry = g
	return nil
}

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

// errChecked ends a creation under Check, at the point where nothing is refused any more.
var errChecked = errors.New("the array could be created")

// Preview is what Open would find.
type Preview struct {
	// Exists is false if Open would create the array, and the rest is then unset.
	Exists bool
	// Status is that of a read-only start.
	Status    Status
	Continues func(run string) bool
}

// Check says why Open would refuse. It writes nothing and takes no lock, so the array may be
// in use.
func Check(config Config) (preview Preview, err error) {
	config = config.withDefaults()
	config.checking, config.Logger, config.OnEvent = true, slog.New(slog.DiscardHandler), func(Event) {}
	// Superblocks that a server is just rewriting can disagree for a moment.
	for range 3 {
		var v *Volume
		if v, err = open(config, opening{}); errors.Is(err, errChecked) {
			return Preview{}, nil
		} else if err == nil {
			return Preview{Exists: true, Status: v.Status(), Continues: v.Continues}, v.Close()
		}
	}
	return Preview{}, err
}
