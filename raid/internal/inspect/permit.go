package inspect

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/overwrite"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/superblock"
)

// Holding is what a disk holds, as far as that decides whether it may be written.
type Holding struct {
	Content overwrite.Content
	// Reason names the disk and says what it holds.
	Reason error
}

// Holding is for a disk that is not known to the array which wants it.
func (d *Disk) Holding() Holding {
	switch {
	case d.Unusable != nil:
		return Holding{overwrite.Unreadable, d.Unusable}
	case d.Refusal != nil:
		return Holding{overwrite.Unintelligible, d.Refusal}
	case d.HoldsArray():
		return Holding{overwrite.OtherArray, fmt.Errorf("%s is a member of the ssrd array %s", d.Name, d.Array)}
	case d.Foreign != "":
		return Holding{overwrite.Foreign, fmt.Errorf("%s holds %s", d.Name, d.Foreign)}
	}
	return Holding{overwrite.Blank, fmt.Errorf("%s is blank", d.Name)}
}

// Permit asks whether a disk may be written, and returns what that would give up. A refusal carries
// the command that would be allowed, which is made from one that names the disk, if there is any.
func (h Holding) Permit(name string, how overwrite.Request, naming advice.Command) (givesUp string, err error) {
	how.Content = h.Content
	decision := overwrite.Decide(how)
	if decision.Destroys != "" {
		givesUp = decision.Destroys + " on " + name
	}
	switch {
	case decision.Allowed():
		return givesUp, nil
	// Most likely two disks have swapped names, and this one may have the log of the very array.
	case decision.Verdict == overwrite.NeedsWipe && errors.Is(h.Reason, probe.ErrCacheDisk):
		return "", advice.Refuse(h.Reason, advice.Step{Purpose: "See whose it is with ssrd scan. To reuse it, detach it with ssrd uncache, or wipe it if its array is gone"})
	case decision.Verdict == overwrite.NeedsWipe:
		return "", advice.Refuse(h.Reason, advice.Step{Purpose: "If that is no longer wanted", Command: advice.Ssrd("wipe", advice.Operand(name)), GivesUp: givesUp})
	case decision.Verdict == overwrite.Never || naming == nil:
		return "", h.Reason
	case decision.Verdict == overwrite.NeedsForce:
		naming = append(slices.Clip(naming), "--force")
	}
	return "", advice.Refuse(h.Reason, advice.Step{Purpose: "If the name is right, and it is to be overwritten", Command: naming, GivesUp: givesUp})
}

// Claim readies the disk for its first superblock.
func (d *Disk) Claim(timeout time.Duration) error {
	if err := d.prepare(timeout, superblock.Claim); err != nil {
		return err
	}
	d.Findings = Findings{Found: superblock.Found{Superblock: new(superblock.Superblock)}}
	return nil
}

// EraseTable zeroes the place of a checksum table and its log, where Claim has not. A disk that once served in
// another column of the array would otherwise bring along checksums that pass for this one's.
func (d *Disk) EraseTable(g superblock.Geometry, timeout time.Duration) error {
	const stepBytes = 64 << 20 // each must end within the timeout
	if g.Table.Offset < superblock.DataOffset {
		return nil
	}
	return d.prepare(timeout, func(device blockdev.Device) (err error) {
		for offset, end := g.Table.Offset, g.MemberBytes(); offset < end && err == nil; offset += stepBytes {
			err = blockdev.Do(device, blockdev.Request{Op: blockdev.OpZero, FUA: true, Offset: offset, Length: min(stepBytes, end-offset)})
		}
		return err
	})
}

// Reclaim makes a disk with Remains a member again. It erases the marks of its other use, but
// for those that the next rounds of superblocks overwrite.
func (d *Disk) Reclaim(timeout time.Duration) error {
	d.Findings = *d.Remains
	unused := d.Unused()
	return d.prepare(timeout, func(device blockdev.Device) error {
		for _, r := range unused {
			if err := blockdev.Do(device, blockdev.Request{Op: blockdev.OpZero, FUA: true, Offset: r.Offset, Length: r.Length}); err != nil {
				return err
			}
		}
		return nil
	})
}

// Settle makes durable what was read from the disk. The superblock of a write that failed may be only in
// its cache, and a power cut could then tear that copy together with the next.
func (d *Disk) Settle(timeout time.Duration) error {
	return d.prepare(timeout, func(device blockdev.Device) error { return blockdev.Do(device, blockdev.Request{Op: blockdev.OpFlush}) })
}

func (d *Disk) prepare(timeout time.Duration, write func(blockdev.Device) error) error {
	if _, err := whileAnswering(d.Device, timeout, func(device blockdev.Device) (struct{}, error) { return struct{}{}, write(device) }); err != nil {
		return fmt.Errorf("prepare %s: %w", d.Name, err)
	}
	return nil
}
