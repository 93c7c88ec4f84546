package raid

import (
	"fmt"
	"strings"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/raid/internal/inspect"
)

// spareAnswerTime bounds how long a look at a spare holds up a change of members.
const spareAnswerTime = 5 * time.Second

// CheckSpares says, by name, why each spare that was taken at the start could not be used now. It blocks. It reads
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
	if strings.Contains(device.Info().Name, "://") {
		return blockdev.ReadAt(device, blockdev.AlignedBuffer(blockdev.BlockBytes), 0)
	}
	if grower, ok := device.(blockdev.Grower); ok && err == nil {
		_, err = grower.Grow(0)
	}
	return err
}
