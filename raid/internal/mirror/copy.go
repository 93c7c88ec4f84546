package mirror

import (
	"time"

	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/metadata"
)

// memberCopy is one member's place in a mirror. It is guarded by Mirror.mu.
type memberCopy struct {
	slot  int
	name  string
	state State
	role  metadata.Role
	// unrecordedDonor is set for a donor whose bitmap may not be on the disks yet.
	unrecordedDonor bool
	// lost are the blocks that it could not be given.
	lost blockset.Set
	seat *metadata.Seat
	// drive is the member as last opened, so it may be retired. It is nil if it never was.
	drive *drive.Drive
	// joined is the generation that first has a Confirming copy down as active.
	joined  uint64
	problem string
	// slowZero is set once the member has refused a fast zero that it advertised.
	slowZero   bool
	slow, worn bool
	wear       int // bad reads since wearSince
	wearSince  time.Time
	Tally
	complainedAt time.Time
}

// Tally counts a copy's bad reads since its disk was opened. Checksums count blocks.
type Tally struct{ Repairs, ChecksumMismatches, ChecksumHealed int64 }

// bitmap is the one that says what the copy lacks.
func (c *memberCopy) bitmap() int {
	if c.role == metadata.InSlot {
		return pairBitmap
	}
	return extraBitmap
}

func (c *memberCopy) target() target { return target{c, c.drive} }

// failing reports whether an active copy hangs, has lost writes or failed its last request.
func (c *memberCopy) failing() bool {
	return c.state == Active && (c.drive.Failing() || c.drive.Lost() != nil)
}

// target is a copy as of one opening of its disk. A disk that is dropped and taken back
// is another target, so a late answer from before cannot be mistaken for its own.
type target struct {
	copy  *memberCopy
	drive *drive.Drive
}

// online and active tell how the target stands now. The caller holds Mirror.mu.
func (t target) online() bool { return t.copy.state.Online() && t.copy.drive == t.drive }
func (t target) active() bool { return t.copy.state == Active && t.copy.drive == t.drive }

// verdict turns the result of a write or flush on one target into the result for the
// mirror: a copy that was dropped no longer counts. The caller holds Mirror.mu.
func (t target) verdict(err error) error {
	if err == nil || !t.active() {
		return nil
	}
	return t.drive.Explain(err)
}
