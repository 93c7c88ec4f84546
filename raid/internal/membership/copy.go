package membership

import (
	"sync/atomic"

	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/blockset"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/metadata"
	"ssrd/raid/internal/superblock"
)

// Copy is one member's place in a column.
type Copy struct {
	Slot  int
	Name  string
	State State
	Role  metadata.Role
	// Problem says why the copy is out, or how an active one last failed.
	Problem string
	// Lost are the blocks that it could not be given.
	Lost blockset.Set
	// Link is nil if the member has never been open, and is retired unless it is online.
	Link *Link

	seat *metadata.Seat
	// joined is the generation that first has a Confirming copy down as active.
	joined uint64
	// unrecordedDonor is set for a donor whose bitmap may not be on the disks yet.
	unrecordedDonor bool
}

// Record is what the superblocks say of the copy, or are about to.
func (c *Copy) Record() superblock.Slot { return c.seat.Record() }

// Bitmap is the one that says what the copy lacks.
func (c *Copy) Bitmap() Bitmap {
	if c.Role == metadata.InSlot {
		return PairBitmap
	}
	return ExtraBitmap
}

// Link is one opening of a member's disk. A disk that is dropped and taken back has another, so
// a late answer from before cannot be mistaken for its own. A Column only compares links; the
// fields are for the mirror.
type Link struct {
	*drive.Drive
	// SlowZero is set once the member has refused a fast zero that it advertised.
	SlowZero atomic.Bool
	// Repairs counts bad reads. The other two count blocks.
	Repairs, ChecksumMismatches, ChecksumHealed atomic.Int64
}

// Disk is a member's disk, with what was read from it.
type Disk struct {
	inspect.Disk
	// Link is nil if the member stays out.
	Link *Link
	// Rounds says where its superblocks go.
	Rounds metadata.Disk
}

// Member is a copy as it was found at the start.
type Member struct {
	Slot   int
	Role   metadata.Role
	Record superblock.Slot
	Disk   Disk
	// Problem says why the member stays out.
	Problem string
	// FullSync is set when the bitmaps may not cover what the member lacks.
	FullSync bool
	// Added is set for one of a column that is being added to the array, and has held nothing yet.
	Added bool
}

// connect brings a copy, whose state is online, into the rounds.
func (c *Copy) connect(disk Disk) {
	c.Name, c.Problem, c.Link, c.Lost = disk.Name, "", disk.Link, nil
	if disk.Superblock != nil {
		c.Lost = disk.Lost
	}
	c.seat.Connect(recorded[c.State], disk.Rounds, c.Lost)
}

// drop takes out a copy that is redundant.
func (c *Copy) drop(state State, problem string) {
	c.State.move(state)
	c.Problem = problem
	c.seat.Disconnect(recorded[state])
}
