package raid

import (
	"fmt"
	"math"
	"slices"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// Upgrade gives a stopped array the newest format and a checksum table, without moving data or
// changing its size. Member files are extended if need be. Writes and scrubs then fill the table, or
// convert the checksums that it has. If it is cut short, the array still opens, and it can be run again.
// A member that is out meanwhile is upgraded when it returns.
func Upgrade(diskNames []string) error { return upgrade(Config{Disks: diskNames}) }

func upgrade(config Config) error {
	v, err := open(config.withDefaults(), opening{existing: true, revise: planUpgrade})
	if err != nil {
		return err
	}
	return v.Close()
}

func planUpgrade(plan *assembly.Plan, seated []*inspect.Disk) error {
	g, whole := plan.Geometry, true
	roomBytes, tightest := int64(math.MaxInt64), ""
	for i, seat := range plan.Seats {
		switch d := seated[i]; {
		case seat.Extra && !seat.Successor:
		case d == nil && !seat.Extra && !recordedAsOut(i, seated):
			return fmt.Errorf("slot %d is missing; list all of the array's disks. If that one is gone, serve the array once without it", i)
		case d == nil:
			whole = false
		case !isFile(d.Name) && d.Device.Info().SizeBytes < roomBytes:
			roomBytes, tightest = d.Device.Info().SizeBytes, d.Name
		}
	}
	// The log can move only while it is empty.
	if run, _ := plan.Lineage.Latest(); g.Table.LogBytes > 0 && !run.Stopped {
		return nil
	}
	g.Format = superblock.Version
	fits := g.Table.Offset != 0
	if !fits {
		g, fits = g.WithTable(roomBytes)
	}
	if g = g.WithLog(roomBytes); !whole {
		g = g.WithLog(0) // a member that is absent may have no room for more
	}
	if g.Table.LogBytes <= plan.Table.LogBytes && plan.Table.LogBytes > 0 {
		return nil
	}
	if !fits {
		wanted, _ := g.WithTable(math.MaxInt64)
		return fmt.Errorf("there is no room for checksums: %s has %d bytes, and each member needs %s more. Enlarge the members, "+
			"or swap each for a larger disk with ssrd replace, and do not grow the volume first. Nothing was written",
			tightest, roomBytes, bytesize.Format(wanted.RoomyBytes()-roomBytes))
	}
	for i, d := range seated {
		if d == nil || plan.Seats[i].Extra && !plan.Seats[i].Successor {
			continue
		}
		if err := makeRoom(d, g); err != nil {
			return err
		}
	}
	plan.Geometry = g
	return nil
}

func recordedAsOut(slot int, seated []*inspect.Disk) bool {
	return slices.ContainsFunc(seated, func(d *inspect.Disk) bool {
		return d != nil && slot < d.Members && d.Slots[slot].State != superblock.Active
	})
}

// makeRoom extends a member that is a file.
func makeRoom(d *inspect.Disk, g superblock.Geometry) error {
	if grower, ok := d.Device.(blockdev.Grower); ok && isFile(d.Name) {
		if _, err := grower.Grow(g.RoomyBytes()); err != nil {
			return fmt.Errorf("extend %s: %w", d.Name, err)
		}
	}
	return d.CheckSize(g.MemberBytes())
}

// fileMissedUpgrade reports whether a start must do for a returning member what the upgrade would have.
func fileMissedUpgrade(d *inspect.Disk, seat assembly.Seat, plan *assembly.Plan) bool {
	return seat.State == superblock.Rebuilding && isFile(d.Name) && d.SameRegions(plan.Geometry) && d.Table != plan.Table
}
