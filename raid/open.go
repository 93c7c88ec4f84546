package raid

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/shellquote"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// Open assembles the array on the disks, or creates one if they are all blank. If it
// refuses, it has written nothing, and its error names the disk and the way out.
func Open(config Config) (*Volume, error) {
	v, err := open(config.withDefaults(), opening{})
	if err != nil {
		return nil, err
	}
	startMaintenance(v)
	return v, nil
}

// Pick settles which disk to believe when Open finds a split brain, or only an
// out-of-date member of a pair. The disks that ran together with it win too. The
// next Open overwrites their mirrors. The array must not be in use. The mark of
// a write log stays as the winners have it.
func Pick(config Config, disk string) error {
	if disk == "" || config.ReadOnly {
		return errors.New("picking needs the name of a disk, and writes metadata")
	}
	v, err := open(config.withDefaults(), opening{existing: true, pick: disk})
	if err != nil {
		return err
	}
	return v.Close()
}

// opening says how an offline command departs from an ordinary start.
type opening struct {
	// existing forbids creating an array.
	existing bool
	pick     string
	// prepare may change what was read from the disks, and revise the plan made from that.
	prepare func([]*inspect.Disk)
	revise  func(plan *assembly.Plan, seated []*inspect.Disk) error
}

func open(config Config, how opening) (v *Volume, err error) {
	if err := config.validate(); err != nil {
		return nil, err
	}
	if config.UUID != "" {
		if config, err = config.withMembersFound(); err != nil {
			return nil, err
		}
	}
	config.peersAtStart = config.peers()
	disks, err := config.openListed()
	if err != nil {
		return nil, err
	}
	defer func() { inspect.CloseAll(disks) }() // those that the volume has not taken
	for _, d := range disks {
		if d.Refusal != nil && !d.Spare {
			return nil, d.Refusal
		}
	}
	if how.prepare != nil {
		how.prepare(disks)
	} else {
		for _, name := range config.findUnlisted(disks) {
			disks = append(disks, config.opener().OpenOne(name))
		}
	}
	switch {
	case slices.ContainsFunc(disks, (*inspect.Disk).HoldsArray): // spares may have taken over every slot
		return assemble(config, disks, how)
	case how.existing || config.UUID != "":
		return nil, errors.Join(errors.New("none of the disks is a member of an ssrd array; check their names"), describeUnused(disks))
	}
	return create(config, disks)
}

// openListed opens the disks and then the spares. Whatever is wrong with a spare's name only
// makes that spare Unusable.
func (c Config) openListed() ([]*inspect.Disk, error) {
	disks, err := c.opener().Open(slices.Concat(c.Disks, c.Spares))
	if err != nil && len(c.Spares) > 0 {
		if disks, err = c.opener().Open(c.Disks); err == nil {
			for _, name := range c.Spares {
				disks = append(disks, c.opener().OpenOne(name))
			}
		}
	}
	for i, d := range disks {
		d.Spare = i >= len(c.Disks)
	}
	return disks, err
}

func assemble(config Config, disks []*inspect.Disk, how opening) (*Volume, error) {
	var witnesses []*assembly.Disk
	array := disks[slices.IndexFunc(disks, (*inspect.Disk).HoldsArray)].Array
	for _, d := range disks {
		// A member may stop at the first generation when creation is cut short.
		if d.HoldsArray() && !d.Spare || d.Superblock != nil && d.Array == array {
			witnesses = append(witnesses, &assembly.Disk{Name: d.Name, Found: d.Found})
		} else if d.WasOurs && !d.Spare {
			return nil, fmt.Errorf("%s holds %s; check the name. If that was an accident and its mirror is good, leave it out of --disks, and then run: "+
				"ssrd replace SLOT %s --force. If it has the only copy, remove the signature with wipefs -a, start again, and run ssrd scrub",
				d.Name, d.Foreign, shellquote.Join(d.Name))
		} else if d.Foreign != "" && !d.Spare {
			return nil, fmt.Errorf("%s holds %s, and the others an ssrd array; leave it out of --disks. To overwrite it, then run: ssrd replace SLOT %s --force",
				d.Name, d.Foreign, shellquote.Join(d.Name))
		}
	}
	plan, err := assembly.Assemble(witnesses, assembly.Options{Degraded: config.Degraded, Pick: how.pick, PickCommand: config.pickCommand})
	if errors.Is(err, assembly.ErrUncovered) || errors.Is(err, assembly.ErrInDoubt) {
		err = errors.Join(err, describeUnused(disks))
	}
	if err != nil {
		return nil, err
	}
	if err := config.checkAgainst(plan.Geometry, plan.FirstVolumeBytes); err != nil {
		return nil, err
	}
	seated, err := seatDisks(plan, disks)
	if err != nil {
		return nil, err
	}
	others := slices.DeleteFunc(slices.Clone(disks), func(d *inspect.Disk) bool { return slices.Contains(seated, d) })
	for _, d := range others {
		if d.Spare && d.Unusable == nil && (!d.HoldsArray() || d.Array != array) {
			d.Unusable = checkSpare(d, plan.Geometry, false)
		}
	}
	if err := config.admitCache(plan, how); err != nil {
		return nil, err
	}
	if how.revise != nil {
		if err := how.revise(plan, seated); err != nil {
			return nil, err
		}
	}
	config.ReadOnly = config.ReadOnly || config.checking
	return start(config, plan, seated, others)
}

// seatDisks returns the disk, or nil, for each seat of a plan.
func seatDisks(plan *assembly.Plan, disks []*inspect.Disk) ([]*inspect.Disk, error) {
	seated := make([]*inspect.Disk, len(plan.Seats))
	for index, seat := range plan.Seats {
		if seat.Disk == nil {
			continue
		}
		d := disks[slices.IndexFunc(disks, func(d *inspect.Disk) bool { return d.Superblock == seat.Disk.Superblock })]
		if seated[index] = d; seat.Extra && !seat.Successor {
			continue
		}
		if err := d.CheckSize(plan.MemberBytes()); err != nil {
			return nil, fmt.Errorf("%w; it has been cut short, or the array has grown without it, so restore it or leave it out of --disks", err)
		}
	}
	return seated, nil
}

func describeUnused(disks []*inspect.Disk) error {
	var errs []error
	for _, d := range disks {
		switch {
		case d.Spare:
		case d.Unusable != nil:
			errs = append(errs, d.Unusable)
		case !d.HoldsArray() && d.Foreign == "":
			errs = append(errs, fmt.Errorf("%s is blank", d.Name))
		}
	}
	return errors.Join(errs...)
}

func (c Config) checkAgainst(geometry superblock.Geometry, grownFromBytes int64) error {
	switch {
	case c.Level != "" && c.Level != levelOf(geometry):
		return fmt.Errorf("the disks hold a %v array, not %v; leave out --raid, or erase them with ssrd wipe", levelOf(geometry), c.Level)
	case c.ChunkBytes != 0 && c.ChunkBytes != geometry.ChunkBytes:
		return fmt.Errorf("the array's chunk size is %s, not %s; leave out --chunk", bytesize.Format(geometry.ChunkBytes), bytesize.Format(c.ChunkBytes))
	case c.SizeBytes != 0 && blockdev.RoundUp(c.SizeBytes) != geometry.VolumeBytes && blockdev.RoundUp(c.SizeBytes) != grownFromBytes:
		return fmt.Errorf("the array's size is %d bytes (%s), not %d, and a start does not change it; leave out --size, and use ssrd grow to enlarge it",
			geometry.VolumeBytes, bytesize.Format(geometry.VolumeBytes), c.SizeBytes)
	}
	return nil
}

// checkSpares is for a new array. It passes over spares that are absent.
func checkSpares(disks []*inspect.Disk, geometry superblock.Geometry, force bool) error {
	for _, d := range disks {
		if d.Spare && (geometry.Mirrors == 1 || !errors.Is(d.Unusable, member.ErrAbsent)) {
			if err := checkSpare(d, geometry, force); err != nil {
				return err
			}
		}
	}
	return nil
}

func checkSpare(d *inspect.Disk, geometry superblock.Geometry, force bool) error {
	switch {
	case geometry.Mirrors == 1:
		return fmt.Errorf("RAID 0 has no mirror from which to rebuild onto %s; leave out --spares", d.Name)
	case d.Foreign != "" && !force:
		return fmt.Errorf("the spare %s holds %s; check the name, or zero its first and last MiB", d.Name, d.Foreign)
	}
	if err := d.CheckOverwritable(force); err != nil {
		return err
	}
	return d.CheckSize(geometry.MemberBytes())
}

func (c Config) pickCommand(disk string) string {
	return fmt.Sprintf("ssrd pick %s --disks %s", shellquote.Join(disk), shellquote.Join(strings.Join(slices.Concat(c.Disks, c.Spares), ",")))
}
