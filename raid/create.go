package raid

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"ssrd/internal/base/commalist"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/bitmap"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// create makes an array on disks of which none holds one.
func create(config Config, disks []*inspect.Disk, how opening) (*Volume, error) {
	members := disks[:len(config.Disks)]
	present := slices.IndexFunc(members, func(d *inspect.Disk) bool { return d.Device != nil })
	absent := slices.IndexFunc(members, func(d *inspect.Disk) bool { return d.Device == nil })
	for _, d := range members {
		if d.Refusal != nil { // says more than a complaint about the settings would
			_, err := d.Holding().Permit(d.Name, overwrite.Request{Origin: overwrite.Named, Forced: config.Force}, nil)
			return nil, err
		}
	}
	switch {
	case present < 0 && config.SizeBytes == 0:
		return nil, errors.Join(errors.New("none of the disks exists; check --disks, or pass --size to create them as files"), describeUnused(members))
	case config.ReadOnly:
		return nil, errors.Join(errors.New("the disks hold no ssrd array, and --read-only forbids creating one"), describeUnused(members))
	case present >= 0 && absent >= 0:
		return nil, fmt.Errorf("%w\nA new array needs all of its disks, and files are created only if none exists, but %s does; check --disks, or remove that file if it is left from an earlier attempt",
			members[absent].Unusable, members[present].Name)
	}
	slots := len(members) + len(config.emptySlots)
	if err := cmp.Or(checkMemberCount(config.Level, slots), config.checkEmptySlots()); err != nil {
		return nil, err
	}
	geometry := superblock.Geometry{
		Format: config.format, Mirrors: config.Level.mirrors(), Members: slots,
		ChunkBytes: cmp.Or(config.ChunkBytes, defaultChunkBytes), VolumeBytes: blockdev.RoundUp(config.SizeBytes),
	}
	admit := sync.OnceValues(config.admitNewArray)
	if present < 0 {
		return createOnFiles(config, geometry, disks, admit, how)
	}
	return createOn(config, geometry, disks, admit, how)
}

// admission is the last check before a creation writes. It gives the same answer each time.
type admission func() (array superblock.UUID, err error)

func createOnFiles(config Config, geometry superblock.Geometry, disks []*inspect.Disk, admit admission, how opening) (v *Volume, err error) {
	if !config.NoChecksums {
		geometry, _ = geometry.WithTable(math.MaxInt64)
	}
	var names []string
	var effects []Effect
	var spares []*inspect.Disk
	for _, d := range disks {
		if err := config.canCreate(d.Name); err == nil {
			names, effects = append(names, d.Name), append(effects, Effect{Disk: d.Name, Action: "is created"})
		} else if !d.Spare {
			return nil, err
		}
		if d.Spare && (geometry.Mirrors == 1 || !slices.Contains(names, d.Name)) {
			spares = append(spares, d)
		}
	}
	spareEffects, err := config.checkNewSpares(spares, geometry)
	if err != nil {
		return nil, withAllLosses(err, disks, admit)
	}
	if _, err := admit(); err != nil {
		return nil, err
	}
	if how.preview != nil {
		how.preview(nil, slices.Concat(effects, config.emptySlotEffects(), spareEffects))
		return nil, errChecked
	}
	inspect.CloseAll(disks)
	var made []string
	defer func() {
		if err != nil {
			for _, name := range made {
				err = errors.Join(err, os.Remove(name))
			}
		}
	}()
	for _, name := range names {
		if err := config.createFile(name, geometry); err != nil {
			return nil, err
		}
		made = append(made, name)
	}
	// Opened together, the files share one batch of I/O.
	if disks, err = config.openListed(); err != nil {
		return nil, err
	}
	defer inspect.CloseAll(disks)
	return createOn(config, geometry, disks, admit, how)
}

// canCreate keeps a volume whose disks are stood in for from making real files.
func (c Config) canCreate(name string) error {
	if c.openDisk != nil {
		return fmt.Errorf("%s: %w", name, member.ErrAbsent)
	}
	return member.CanCreate(name)
}

func (c Config) createFile(name string, geometry superblock.Geometry) error {
	device, err := member.Create(name, geometry.RoomyBytes(), c.opener().Options)
	if err != nil {
		return err
	}
	return device.Close()
}

func createOn(config Config, geometry superblock.Geometry, disks []*inspect.Disk, admit admission, how opening) (*Volume, error) {
	members, spares := disks[:len(config.Disks)], disks[len(config.Disks):]
	seated := bySlot(config, members, nil)
	var errs []error
	var effects []Effect
	for slot, d := range seated {
		if d == nil {
			continue
		}
		givesUp, err := d.Holding().Permit(d.Name, overwrite.Request{Origin: overwrite.Named, Forced: config.Force}, config.createCommand())
		errs, effects = append(errs, err), append(effects, Effect{d.Name, fmt.Sprintf("is overwritten in full, for slot %d", slot), givesUp})
	}
	if err := errors.Join(errs...); err != nil {
		return nil, withAllLosses(err, disks, admit)
	}
	if err := fitGeometry(config, &geometry, members); err != nil {
		return nil, err
	}
	geometry.RegionBytes = cmp.Or(config.regionBytes, bitmap.RegionBytes(geometry.ColumnBytes()))
	spareEffects, err := config.checkNewSpares(spares, geometry)
	if err != nil {
		return nil, withAllLosses(err, disks, admit)
	}
	array, err := admit()
	if err != nil {
		return nil, err
	}
	if how.preview != nil {
		how.preview(nil, slices.Concat(effects, config.emptySlotEffects(), spareEffects))
		return nil, errChecked
	}
	// Nothing is refused past this point.
	for _, d := range disks {
		if !d.Spare || d.Foreign != "" {
			if err := d.Claim(config.HangTimeout); err != nil {
				return nil, err
			}
		}
	}
	plan := newPlan(config, array, geometry, seated)
	// Disks that get no further than generation 1 count as blank, so a creation that is cut short simply starts again.
	first := superblock.Superblock{Identity: plan.Identity, Geometry: plan.Geometry, Generation: 1}
	for _, seat := range plan.Seats {
		first.Slots = append(first.Slots, seat.Slot)
	}
	if err := writeIdentities(config, first, seated); err != nil {
		return nil, err
	}
	v, err := start(config, plan, seated, spares)
	if err == nil {
		config.Logger.Info("created a new array", "uuid", plan.Array.String(), "level", config.Level.String(), "bytes", geometry.VolumeBytes)
	}
	return v, err
}

// checkNewSpares passes over spares that are absent.
func (c Config) checkNewSpares(spares []*inspect.Disk, geometry superblock.Geometry) (effects []Effect, err error) {
	for _, d := range spares {
		effect := effectOnUnused(d, geometry.Members)
		if geometry.Mirrors == 1 || !errors.Is(d.Unusable, member.ErrAbsent) {
			if effect.GivesUp, err = checkSpare(d, geometry, overwrite.Request{Origin: overwrite.Named, Forced: c.Force}, c.createCommand()); err != nil {
				return nil, err
			}
			effect.Action = "is kept as a spare"
		}
		effects = append(effects, effect)
	}
	return effects, nil
}

func (c Config) createCommand() advice.Command {
	command := advice.Ssrd("serve", "--raid", strings.TrimPrefix(string(c.Level), "raid"), "--disks", commalist.Join(bySlot(c, c.Disks, EmptySlot)))
	if len(c.Spares) > 0 {
		command = append(command, "--spares", commalist.Join(c.Spares))
	}
	return command
}

// withAllLosses is for the refusal of a new array, whose one --force covers all its disks, and its cache disks.
func withAllLosses(refusal error, disks []*inspect.Disk, admit admission) error {
	// With a member that cannot be read, the array may well exist, and admit would be told otherwise.
	unreadable := slices.ContainsFunc(disks, func(d *inspect.Disk) bool { return !d.Spare && d.Device != nil && d.Unusable != nil })
	var cacheRefusal error
	if !unreadable {
		_, cacheRefusal = admit()
	}
	var losses string
	for _, d := range disks {
		givesUp, _ := d.Holding().Permit(d.Name, overwrite.Request{Origin: overwrite.Named, Forced: true}, nil) // a refusal costs nothing
		losses = advice.JoinLosses(losses, givesUp)
	}
	for _, step := range advice.Explain(cacheRefusal).Advice {
		if forcesStart(step) {
			losses = advice.JoinLosses(losses, step.GivesUp)
		}
	}
	return advice.Amend(advice.Refuse(refusal), func(step advice.Step) advice.Step {
		if forcesStart(step) {
			step.GivesUp = losses
		}
		return step
	})
}

func forcesStart(step advice.Step) bool {
	return slices.Contains(step.Command, "--force") && step.Command[1] == "serve"
}

// fitGeometry sets the volume's size from the smallest member, unless it was given, and
// places the checksums. It warns of what a given size leaves no room for.
func fitGeometry(config Config, geometry *superblock.Geometry, members []*inspect.Disk) error {
	smallest := slices.MinFunc(members, func(x, y *inspect.Disk) int {
		return cmp.Compare(x.Device.Info().SizeBytes, y.Device.Info().SizeBytes)
	})
	roomBytes, given := smallest.Device.Info().SizeBytes, geometry.VolumeBytes != 0
	if !given {
		geometry.VolumeBytes = defaultVolumeBytes(*geometry, roomBytes, !config.NoChecksums)
	}
	geometry.Table = superblock.Table{}
	if err := smallest.CheckSize(geometry.MemberBytes()); err != nil {
		return fmt.Errorf("%w; use a larger disk, or a smaller --size or --chunk", err)
	}
	var lacks []string
	if fits := config.NoChecksums; !fits {
		if *geometry, fits = geometry.WithTable(roomBytes); !fits {
			lacks = append(lacks, "checksums")
		}
	}
	if given && roomBytes < geometry.RoomyBytes() {
		lacks = append(lacks, "a backup superblock at the end of each member", "a label that shows other tools that all of the disk is taken", "a margin for a slightly smaller replacement")
	}
	if len(lacks) > 0 {
		config.Logger.Warn("the volume leaves its members no room for some safeguards; a smaller --size would", "lacks", strings.Join(lacks, "; "))
	}
	return nil
}

func newPlan(config Config, array superblock.UUID, geometry superblock.Geometry, members []*inspect.Disk) *assembly.Plan {
	plan := &assembly.Plan{Geometry: geometry, Generation: 1, NextLineage: superblock.Lineage{}.Started(2)}
	plan.Identity = superblock.Identity{Array: array, CreatedUnix: time.Now().Unix()}
	for slot, d := range members {
		seat := assembly.Seat{Index: slot, Slot: superblock.Slot{Member: superblock.NewUUID(), State: superblock.Missing}}
		if d != nil {
			seat.State, seat.Joined = superblock.Active, 1
			seat.FullSync = geometry.Mirrors == 2 && members[slot^1] != nil && !config.AssumeClean && !allHoles(d, geometry, config.HangTimeout)
		}
		plan.Seats = append(plan.Seats, seat)
	}
	return plan
}

func allHoles(d *inspect.Disk, geometry superblock.Geometry, timeout time.Duration) bool {
	mapper, ok := d.Device.(blockdev.Mapper)
	if !ok {
		return false
	}
	holes, _ := inspect.Within(timeout, func() (bool, error) { // when in doubt, sync
		for offset := int64(superblock.DataOffset); offset < superblock.DataOffset+geometry.ColumnBytes(); {
			extents, err := mapper.Extents(offset, superblock.DataOffset+geometry.ColumnBytes()-offset)
			if err != nil || len(extents) == 0 || !extents[0].Hole && !extents[0].Zero {
				return false, err
			}
			offset += extents[0].Length
		}
		return true, nil
	})
	return holes
}

// writeIdentities gives new members their first superblock. They are by slot, with nil for any other.
func writeIdentities(config Config, content superblock.Superblock, members []*inspect.Disk) error {
	for i, d := range members {
		if d == nil {
			continue
		}
		info := d.Device.Info()
		content.Slot, content.Member, content.BackupOffset = i, content.Slots[i].Member, content.Geometry.BackupOffset(info.SizeBytes)
		if err := writeSuperblock(config, d, &content, superblock.Beside(content.Label(info), superblock.PrimaryOffset)); err != nil {
			return err
		}
	}
	// Two URIs can lead to one disk without any other sign of it.
	for i, d := range members {
		if d == nil {
			continue
		}
		if d.Inspect(config.HangTimeout); d.Unusable != nil {
			return d.Unusable
		}
		if d.Superblock == nil || d.IsClaim() || d.Array != content.Array || !slices.ContainsFunc(content.Slots, func(s superblock.Slot) bool { return s.Member == d.Member }) {
			return fmt.Errorf("%s does not return what was written to it; use another disk", d.Name)
		}
		if other := d.Slot; other != i {
			return fmt.Errorf("%s and %s lead to the same disk; list it once. Only writing to the disks could show this, so their first MiB has been overwritten", d.Name, members[other].Name)
		}
	}
	return nil
}

// writeSuperblock durably writes one copy to a disk that is not in service.
func writeSuperblock(config Config, d *inspect.Disk, content *superblock.Superblock, memberOffset int64) error {
	block, device := blockdev.AlignedBuffer(superblock.Bytes), d.Device
	content.Encode(block)
	request := blockdev.Request{Op: blockdev.OpWrite, FUA: true, Offset: memberOffset, Length: superblock.Bytes, Buffers: [][]byte{block}}
	if _, err := inspect.Within(config.HangTimeout, func() (struct{}, error) { return struct{}{}, blockdev.Do(device, request) }); err != nil {
		return fmt.Errorf("write the superblock of %s: %w", d.Name, err)
	}
	return nil
}
