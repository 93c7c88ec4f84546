package raid

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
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
// only catches up on what it missed, and a member that was replaced is only read from, for blocks
// that the pair has lost. Any other disk must be blank, unless force is set; if it does
// not exist and the members are files, it is created.
func (v *Volume) Replace(slotIndex int, diskName string, force bool) (taskID int, err error) {
	result, err := v.ReplaceWith(slotIndex, diskName, ReplaceOptions{Force: force})
	return result.TaskID, err
}

// ReplaceOptions are those of ReplaceWith.
type ReplaceOptions struct {
	Force bool
	// DryRun decides as usual, and changes nothing.
	DryRun bool
}

// Replacement is what ReplaceWith has begun.
type Replacement struct {
	// TaskID is 0 if there is nothing to wait for.
	TaskID int `json:"task_id"`
	// Joins is set if the disk has become part of the array.
	Joins   bool     `json:"joins,omitempty"`
	Effects []Effect `json:"effects,omitempty"`
}

// ReplaceWith is Replace, and also says what becomes of the disks.
func (v *Volume) ReplaceWith(slotIndex int, diskName string, options ReplaceOptions) (result Replacement, err error) {
	r := v.roster
	defer r.takeTurn()()
	if err := r.checkSlot(slotIndex); err != nil {
		return result, err
	}
	if !v.metadata.Persistent() {
		return result, errors.New("a volume without metadata cannot rebuild")
	}
	for _, c := range r.copies() {
		switch {
		case c.Name != diskName || !c.State.Online():
		case c.Slot != slotIndex || c.State == membership.Active && !r.cameBack(c):
			return result, errInService(diskName, c.Slot)
		default: // it came back, or took over, unattended
			if result.Effects = []Effect{{Disk: diskName, Action: fmt.Sprintf("is in slot %d already", slotIndex)}}; !options.DryRun {
				result.TaskID, result.Joins = v.background.Sync(r.mirrorOf(slotIndex)), true
			}
			return result, nil
		}
	}
	o := offer{slotIndex, r.spare(diskName), overwrite.Request{Origin: overwrite.Named, Forced: options.Force}}
	if o.disk == nil {
		return r.openAndInstall(o, diskName, options.DryRun)
	}
	o.disk.Inspect(v.config.HangTimeout)
	if result, err = r.install(o, options.DryRun); o.disk.Device == nil {
		r.dropSpare(o.disk)
	}
	return result, err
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
		refusal := fmt.Errorf("slot %d has no successor to call off", slotIndex)
		if c := m.Snapshot().InSlot(slotIndex); c.State.Online() && c.State != membership.Active {
			return advice.Refuse(refusal, advice.Step{Purpose: "To stop its rebuild", Command: advice.Ssrd("fail", strconv.Itoa(slotIndex))})
		}
		return refusal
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

func (r *roster) openAndInstall(o offer, name string, dryRun bool) (Replacement, error) {
	config, copies, slot := r.volume.config, r.copies(), o.slot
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
		o.disk = disks[0]
		s := r.mirrorOf(slot).Snapshot()
		swap, refusal := r.checkRoom(o, s)
		if refusal != nil {
			return Replacement{}, refusal
		} else if dryRun {
			return Replacement{Effects: withHolder(Effect{Disk: name, Action: fmt.Sprintf("is created, for slot %d", slot)}, s, slot, swap)}, nil
		}
		if err = config.createFile(name, r.volume.metadata.Geometry()); err == nil {
			disks, err = config.opener().Open([]string{name})
		}
	}
	if err != nil {
		return Replacement{}, err
	}
	o.disk = disks[0]
	defer o.disk.Close()
	return r.install(o, dryRun)
}

func isFile(name string) bool {
	path, _ := member.Resolve(name) // a bad name is no file
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

func errInService(name string, slot int) error {
	return fmt.Errorf("%s is in service in slot %d, or is a clone of the member that is; name another disk", name, slot)
}
