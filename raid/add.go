package raid

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"ssrd/internal/base/bytesize"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/mirror"
	"ssrd/raid/internal/superblock"
)

// AddOptions are those of Add.
type AddOptions struct {
	// Force overwrites other data, and former members of this array.
	Force bool
	// DryRun decides as usual, and changes nothing.
	DryRun bool
}

// Addition is what Add has begun.
type Addition struct {
	// TaskID is that of the restripe, and 0 in a dry run.
	TaskID int
	// SizeBytes is the size that the volume will have at its end.
	SizeBytes int64
	Effects   []Effect
}

// Add gives the array more members while it serves: pairs for RAID 10. The data is then restriped over all
// of them, which goes on after a restart and cannot be undone. The volume grows at the end of that.
//
// The array must be clean, and the disks blank. If the members are files, those that do not exist are
// created. A refusal has written nothing. Every later start needs the new members.
func (v *Volume) Add(diskNames []string, options AddOptions) (result Addition, err error) {
	defer v.roster.takeTurn()()
	defer v.restriper.takeTurn()()
	a := addition{volume: v, from: v.metadata.Geometry()}
	if err := a.checkArray(len(diskNames)); err != nil {
		return result, err
	}
	a.to = a.from.Widened(a.from.Members + len(diskNames))
	newcomers := newcomers{roster: v.roster, names: diskNames, forced: options.Force}
	defer newcomers.close()
	if result.Effects, err = newcomers.vet(a.from); err != nil {
		return result, err
	}
	if result.SizeBytes = a.to.VolumeBytes; options.DryRun {
		return result, nil
	}
	if a.disks, err = newcomers.createAbsent(a.from); err != nil {
		return result, err
	}
	added, err := a.prepare()
	if err != nil {
		return result, fmt.Errorf("%w; the array is as it was", err)
	}
	a.join(added)
	result.TaskID = v.restriper.start()
	return result, v.metadata.Commit()
}

// addition is one call of Add.
type addition struct {
	volume   *Volume
	from, to superblock.Geometry
	disks    []*inspect.Disk
}

func (a *addition) checkArray(count int) error {
	v := a.volume
	if err := v.roster.checkSlot(0); err != nil {
		return err
	}
	switch status, members := v.Status(), a.from.Members+count; {
	case !v.metadata.Persistent():
		return errors.New("a volume without metadata cannot take more members")
	case status.Restripe != nil:
		return errRestriping("add more")
	case count == 0:
		return errors.New("name the disks to add")
	case count%a.from.Mirrors != 0:
		return fmt.Errorf("RAID 10 takes disks in pairs, not %d; name one more. For a slot that is empty, use ssrd replace", count)
	case members > superblock.MaxMembers:
		return fmt.Errorf("an array can have %d members, and this one would have %d", superblock.MaxMembers, members)
	case a.from.ColumnBytes() > superblock.MaxVolumeBytes/int64(members/a.from.Mirrors):
		return errors.New("the volume would have more than 1 EiB")
	case status.State != StateClean:
		return fmt.Errorf("the array is %s; add disks once it is clean", status.State)
	case status.LostBytes > 0:
		return fmt.Errorf("%s have no good copy, and cannot be moved; overwrite the ranges that ssrd status lists", bytesize.Format(status.LostBytes))
	case status.SizeBytes != a.from.VolumeBytes:
		return errors.New("a growth has not been finished; run ssrd grow again")
	case status.isScrubbing():
		return errScrubbing
	}
	return nil
}

// prepare makes the new columns ready to serve. The old members know nothing of them yet, so a cut leaves
// the array as it was.
func (a *addition) prepare() ([]*mirror.Mirror, error) {
	v, timeout := a.volume, a.volume.config.HangTimeout
	var group errgroup.Group
	for _, d := range a.disks {
		group.Go(func() error {
			if err := d.Claim(timeout); err != nil {
				return err
			}
			return d.EraseTable(a.to, timeout)
		})
	}
	if err := cmp.Or(group.Wait(), v.metadata.Commit()); err != nil {
		return nil, err
	}
	members, err := a.identify()
	if err != nil {
		return nil, err
	}
	v.shared.Checksums = checksumLimits(a.to, v.config.limits)
	added := v.newMirrors(members)
	err = mirror.Each(added, func(m *mirror.Mirror) error {
		if err := m.Start(); err != nil {
			return err
		}
		for _, c := range m.Snapshot().Slots {
			if c.State != membership.Active {
				return fmt.Errorf("%s has failed: %s", c.Name, c.Problem)
			}
		}
		return nil
	})
	if err == nil && v.closing.Load() {
		err = errClosed
	}
	if err != nil {
		err = errors.Join(err, mirror.Each(added, (*mirror.Mirror).Close))
		v.metadata.DropStaged()
	}
	return added, err
}

// identify gives each disk the array's account, with itself in it. The members that it returns have the devices.
func (a *addition) identify() (members []membership.Member, err error) {
	config, account := a.volume.config, a.volume.metadata.Account()
	account.Geometry = a.to
	for _, d := range a.disks {
		// Joined is beyond all that an earlier attempt has left on other disks, so those have no say.
		record := superblock.Slot{
			Member: superblock.NewUUID(), State: superblock.Active, Joined: account.Generation + 1, Seen: account.Generation, Unlisted: config.isUnlisted(d.Name),
		}
		members = append(members, membership.Member{Slot: len(account.Slots), Record: record, Added: true})
		account.Slots = append(account.Slots, record)
	}
	if err := writeIdentities(config, *account, append(make([]*inspect.Disk, a.from.Members), a.disks...)); err != nil {
		return nil, err
	}
	for i, d := range a.disks {
		members[i].Disk.Disk, d.Device = *d, nil
	}
	return members, nil
}

// join is the point of no return. The next round of superblocks has the new members, and the first watermark.
func (a *addition) join(added []*mirror.Mirror) {
	v := a.volume
	v.metadata.NoteWrite()
	v.metadata.Update(func(s *superblock.Superblock) {
		s.Geometry, s.FirstVolumeBytes = a.to, cmp.Or(s.FirstVolumeBytes, a.from.VolumeBytes)
		s.Scrub = s.Scrub.Abandoned() // other data will lie before its position
	})
	v.columns.Store(new(slices.Concat(v.mirrors(), added)))
	v.striping.Store(new(a.to.Striping()))
	for _, m := range added {
		startTending(v, m)
	}
}
