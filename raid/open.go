package raid

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/overwrite"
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

// Pick settles which disk to believe when Open finds a split brain, or for some column only a
// member that is out of date or partly overwritten. The disks that ran together with it win too. The
// next Open overwrites their mirrors. The array must not be in use. The mark of
// a write log stays as the winners have it.
func Pick(config Config, disk string) error {
	if disk == "" || config.ReadOnly {
		return errCannotPick
	}
	v, err := open(config.withDefaults(), opening{existing: true, pick: disk})
	if err != nil {
		return err
	}
	return v.Close()
}

// CheckPick says why Pick would refuse, or else what it and the next Open would do. It writes nothing,
// but unlike Check it locks the disks.
func CheckPick(config Config, disk string) ([]Effect, error) {
	if disk == "" || config.ReadOnly {
		return nil, errCannotPick
	}
	config.Logger = nil
	preview, err := check(config.withDefaults(), opening{existing: true, pick: disk})
	return preview.Effects, err
}

var (
	errCannotPick = errors.New("picking needs the name of a disk, and writes metadata")
	errNoMember   = errors.New("none of the disks is a member of an ssrd array; check their names")
)

// opening says how an offline command departs from an ordinary start.
type opening struct {
	// existing forbids creating an array.
	existing bool
	pick     string
	// prepare may change what was read from the disks, and revise the plan made from that.
	prepare func([]*inspect.Disk) error
	revise  func(plan *assembly.Plan, seated []*inspect.Disk) error
	// preview hears the decision, which is nil for a new array.
	preview func(*decision, []Effect)
}

func open(config Config, how opening) (v *Volume, err error) {
	config = config.withoutEmptySlots()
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
	peers := sync.OnceValue(func() []*inspect.Disk { return config.look(pathsOf(config.peersAtStart)) })
	if how.prepare != nil {
		if err := how.prepare(disks); err != nil {
			return nil, err
		}
	} else if how.pick == "" {
		disks = append(disks, config.openReplacements(disks, peers)...)
	}
	switch {
	case slices.ContainsFunc(disks, (*inspect.Disk).HoldsArray): // spares may have taken over every slot
		return assemble(config, disks, peers, how)
	case how.existing || config.UUID != "":
		return nil, errors.Join(errNoMember, describeUnused(disks))
	}
	return create(config, disks, how)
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

func assemble(config Config, disks []*inspect.Disk, peers func() []*inspect.Disk, how opening) (*Volume, error) {
	if err := config.showNotes(disks); err != nil {
		return nil, err
	}
	made, err := config.decide(disks, how.pick)
	if err != nil {
		return nil, config.advise(err, disks, config.findUnlisted(disks, peers, err))
	}
	if err := config.checkAgainst(made.Geometry, made.FirstVolumeBytes); err != nil {
		return nil, err
	}
	for _, d := range made.others {
		if d.Spare && d.Unusable == nil && (!d.HoldsArray() || d.Array != made.Array) {
			_, d.Unusable = checkSpare(d, made.Geometry, overwrite.Request{Origin: overwrite.Listed}, nil)
		}
	}
	if err := config.admitCache(made.Plan, how); err != nil {
		return nil, err
	}
	if how.revise != nil {
		if err := how.revise(made.Plan, made.seated); err != nil {
			return nil, err
		}
	}
	if how.preview != nil {
		how.preview(made, made.effects())
		config.ReadOnly = true
	}
	for i, d := range made.seated {
		if made.Seats[i].Serves() && d.Remains != nil && !config.ReadOnly {
			if err := d.Reclaim(config.HangTimeout); err != nil {
				return nil, err
			}
		}
	}
	return start(config, made.Plan, made.seated, made.others)
}

func (c Config) checkAgainst(geometry superblock.Geometry, grownFromBytes int64) error {
	// Settings may name any size that the array has had.
	switch size := blockdev.RoundUp(c.SizeBytes); {
	case c.Level != "" && c.Level != levelOf(geometry):
		return fmt.Errorf("the disks hold a %v array, not %v; leave out --raid, or erase them with ssrd wipe", levelOf(geometry), c.Level)
	case c.ChunkBytes != 0 && c.ChunkBytes != geometry.ChunkBytes:
		return fmt.Errorf("the array's chunk size is %s, not %s; leave out --chunk", bytesize.Format(geometry.ChunkBytes), bytesize.Format(c.ChunkBytes))
	case size != 0 && (size > geometry.VolumeBytes || size < cmp.Or(grownFromBytes, geometry.VolumeBytes)):
		return fmt.Errorf("the array's size is %d bytes (%s), not %d, and a start does not change it; leave out --size, and use ssrd grow to enlarge it",
			geometry.ServedBytes(), bytesize.Format(geometry.ServedBytes()), c.SizeBytes)
	}
	return nil
}

// checkSpare returns what using a spare would give up.
func checkSpare(d *inspect.Disk, geometry superblock.Geometry, how overwrite.Request, naming advice.Command) (givesUp string, err error) {
	if geometry.Mirrors == 1 {
		return "", fmt.Errorf("RAID 0 has no mirror from which to rebuild onto %s; leave out --spares", d.Name)
	}
	holding := d.Holding()
	if holding.Content == overwrite.Foreign {
		holding.Reason = fmt.Errorf("the spare %w; check the name, or zero its first and last MiB", holding.Reason)
	}
	if givesUp, err = holding.Permit(d.Name, how, naming); err != nil {
		return "", err
	}
	return givesUp, d.CheckSize(geometry.MemberBytes())
}
