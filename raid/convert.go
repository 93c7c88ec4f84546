package raid

import (
	"fmt"
	"math"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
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
