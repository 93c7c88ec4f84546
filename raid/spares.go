package raid

import (
	"errors"
	"fmt"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/raid/internal/inspect"
)

// spareAnswerTime bounds how long a look at a spare holds up a change of members.
const spareAnswerTime = 5 * time.Second

// maxSpares bounds the disks that are held open for nothing.
const maxSpares = 64

// AddSpare takes a blank disk as one of Config.Spares. It writes nothing to it.
func (v *Volume) AddSpare(name string) error {
	r := v.roster
	defer r.takeTurn()()
	switch err := r.checkSlot(0); {
	case err != nil:
		return err
	case v.shared.Width == 1:
		return errors.New("RAID 0 has no mirror from which to rebuild onto a spare")
	case r.spare(name) != nil:
		return nil
	case len(r.spareNames()) >= maxSpares:
		return fmt.Errorf("the array has %d spares already, which is the most", maxSpares)
	}
	for _, c := range r.copies() {
		if c.Name == name && c.State.Online() {
			return errInService(name, c.Slot)
		}
	}
	d := v.config.opener().OpenOne(name)
	defer d.Close()
	if d.Unusable != nil {
		return d.Unusable
	}
	if _, err := checkSpare(d, v.metadata.Geometry(), overwrite.Request{Origin: overwrite.Listed}, nil); err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if v.closing.Load() { // the others may have been closed already
		return errClosed
	}
	r.spares, d.Device = append(r.spares, &inspect.Disk{Name: name, Device: d.Device}), nil
	return nil
}

// RemoveSpare lets go of a spare, if there is one of that name.
func (v *Volume) RemoveSpare(name string) {
	defer v.roster.takeTurn()()
	if d := v.roster.spare(name); d != nil {
		v.roster.dropSpare(d)
	}
}

// CheckSpares says, by name, why each spare could not be used now. It blocks. It reads
// only from remote ones, so a local disk may sleep.
func (v *Volume) CheckSpares() map[string]error {
	problems := map[string]error{}
	for _, name := range v.roster.spareNames() {
		if err := v.roster.checkSpare(name); err != nil {
			problems[name] = err
		}
	}
	return problems
}

func (r *roster) checkSpare(name string) error {
	defer r.takeTurn()()
	d := r.spare(name)
	if d == nil || r.volume.closing.Load() {
		return nil // it has just been used
	}
	device := d.Device
	_, err := inspect.Within(spareAnswerTime, func() (struct{}, error) { return struct{}{}, lookAt(device) })
	if err != nil {
		if aborter, ok := device.(blockdev.Aborter); ok {
			aborter.Abort()
		}
		return fmt.Errorf("%s is gone: %w", name, err)
	}
	return d.CheckSize(r.volume.metadata.Geometry().MemberBytes())
}

// lookAt also measures a disk again, since the operator may have enlarged it.
func lookAt(device blockdev.Device) (err error) {
	if removable, ok := device.(blockdev.Removable); ok {
		err = removable.Removed()
	}
	if member.IsURI(device.Info().Name) {
		return blockdev.ReadAt(device, blockdev.AlignedBuffer(blockdev.BlockBytes), 0)
	}
	if grower, ok := device.(blockdev.Grower); ok && err == nil {
		_, err = grower.Grow(0)
	}
	return err
}
