package raid

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"ssrd/internal/disk/member"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/membership"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/mirror"
)

// releaseWait is how long Replace waits for a failed member's last requests.
const releaseWait = 2 * time.Second

// Fail takes a member out of service until it is replaced, and returns once that is
// durable. It refuses the last good member of a column.
func (v *Volume) Fail(slotIndex int) error {
	if err := v.roster.checkSlot(slotIndex); err != nil {
		return err
	}
	if v.shared.Width == 1 {
		return errors.New("RAID 0 has no mirrors, so it cannot do without a member")
	}
	if err := v.roster.mirrorOf(slotIndex).Members.Remove(slotIndex, "failed by an operator"); err != nil {
		return err
	}
	return v.metadata.Commit()
}

// Replace starts giving a slot to a disk, and returns the ID under which Status reports it.
//
// A working member goes on serving until the disk is complete. The slot's own former member
// only catches up on what it missed, and while its pair is incomplete, a member that was
// replaced is only read from. Any other disk must be blank, unless force is set; if it does
// not exist and the members are files, it is created.
func (v *Volume) Replace(slotIndex int, diskName string, force bool) (taskID int, err error) {
	r := v.roster
	defer r.takeTurn()()
	if err := r.checkSlot(slotIndex); err != nil {
		return 0, err
	}
	if !v.metadata.Persistent() {
		return 0, errors.New("a volume without metadata cannot rebuild")
	}
	for _, c := range r.copies() {
		switch {
		case c.Name != diskName || !c.State.Online():
		case c.Slot == slotIndex && (c.State != membership.Active || r.cameBack(c)):
			return v.background.Sync(r.mirrorOf(slotIndex)), nil // it came back, or took over, unattended
		default:
			return 0, errInService(diskName, c.Slot)
		}
	}
	wasRebuilding := r.mirrorOf(slotIndex).Snapshot().Health == mirror.Recovering
	d := r.takeSpare(diskName)
	if d != nil {
		d.Inspect(v.config.HangTimeout)
	} else if d, err = r.openReplacement(slotIndex, diskName); err != nil {
		return 0, err
	}
	defer d.Close()
	// A disk that was offered to a rebuild is not overwritten because that has just ended.
	if wasRebuilding && r.members()[slotIndex].State.Online() && r.isOurs(d) && r.wasReplaced(slotIndex, d) {
		return r.offerDonor(slotIndex, d), nil
	}
	return r.install(slotIndex, d, force)
}

// CancelReplace stops replacing a slot's working member, which stays.
func (v *Volume) CancelReplace(slotIndex int) error {
	r := v.roster
	defer r.takeTurn()()
	if err := r.checkSlot(slotIndex); err != nil {
		return err
	}
	m := r.mirrorOf(slotIndex)
	if successor := successorOf(m.Snapshot(), slotIndex); successor == nil {
		return fmt.Errorf("slot %d has no successor to call off; to stop a rebuild, run: ssrd fail %d", slotIndex, slotIndex)
	}
	err := m.Members.ForgetExtra(true)
	v.background.Sync(m) // ends the task, and goes on with what the slots need
	return err
}

func successorOf(s mirror.Snapshot, slot int) *membership.Copy {
	if s.Extra != nil && s.Extra.Role == metadata.Successor && s.Extra.Slot == slot {
		return s.Extra
	}
	return nil
}

// checkSlot refuses a slot whose member cannot be changed.
func (r *roster) checkSlot(slot int) error {
	switch v, count := r.volume, r.volume.Geometry().Members; {
	case v.closing.Load():
		return errClosed
	case v.config.ReadOnly:
		return errReadOnly
	case slot < 0 || slot >= count:
		return fmt.Errorf("there is no slot %d: slots count from 0 to %d", slot, count-1)
	}
	return nil
}

func (r *roster) openReplacement(slot int, name string) (*inspect.Disk, error) {
	config, copies := r.volume.config, r.copies()
	for _, c := range copies {
		if c.Slot == slot && !c.State.Online() && c.Link != nil {
			select {
			case <-c.Link.Released(): // and with it the lock on the disk
			case <-time.After(releaseWait):
			}
		}
	}
	disks, err := config.opener().Open([]string{name})
	amongFiles := slices.ContainsFunc(r.mirrorOf(slot).Snapshot().Slots, func(c *membership.Copy) bool { return c.State == membership.Active && isFile(c.Name) })
	if err == nil && disks[0].Device == nil && amongFiles && member.CanCreate(name) == nil {
		if err = config.createFile(name, r.volume.metadata.Geometry()); err == nil {
			disks, err = config.opener().Open([]string{name})
		}
	}
	if err != nil {
		return nil, err
	}
	return disks[0], nil
}

func isFile(name string) bool {
	path, _ := member.Resolve(name) // a bad name is no file
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

func errInService(name string, slot int) error {
	return fmt.Errorf("%s is in service in slot %d, or is a clone of the member that is; name another disk, or first run: ssrd fail %d", name, slot, slot)
}
