package metadata

import (
	"errors"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid/internal/superblock"
)

// pair is a Writer for two members of format 1, whose copies are the first two blocks.
type pair struct {
	*testing.T
	*Writer
	disks []*testdisk.Disk
	seats []*Seat
	// stored has what slot 0 was given in each round.
	stored []*superblock.Superblock
	// drops says whether a member that fails is taken out.
	drops bool
}

type seatOwner struct {
	pair *pair
	seat *Seat
}

func (o seatOwner) HoldLimit(*drive.Drive, error) time.Duration { return 0 }

func (o seatOwner) Fault(*drive.Drive, error) {
	if o.pair.drops {
		o.seat.Disconnect(superblock.Failed)
	}
}

func newPair(t *testing.T) *pair {
	p := &pair{T: t}
	geometry := superblock.Geometry{Format: 1, Mirrors: 2, Members: 2, ChunkBytes: 4096, VolumeBytes: 4096, RegionBytes: 4096}
	p.Writer = New(Config{
		Start: superblock.Superblock{Geometry: geometry, Generation: 1, Lineage: superblock.Lineage{}.Started(2)}, Persistent: true,
		OnRound: func(uint64) { p.stored = append(p.stored, p.read(0)) },
	})
	for slot := range 2 {
		disk := testdisk.New(geometry.MemberBytes(), testdisk.Options{})
		seat := p.AddSeat(slot, InSlot, superblock.Slot{Member: superblock.NewUUID()})
		seat.Connect(superblock.Active, Disk{Drive: drive.New(disk.Open(), new(atomic.Int32), seatOwner{p, seat})}, nil)
		p.disks, p.seats = append(p.disks, disk), append(p.seats, seat)
	}
	p.commit()
	return p
}

// read sees only what is durable.
func (p *pair) read(slot int) *superblock.Superblock {
	found, err := superblock.Read(p.disks[slot].Clone(testdisk.Options{}).Open())
	if err != nil || p.disks[slot].Volatile(found.Offset) {
		p.Fatalf("slot %d has no durable superblock: %v", slot, err)
	}
	return found.Superblock
}

// commit returns the rounds that it took.
func (p *pair) commit() []*superblock.Superblock {
	p.Helper()
	p.stored = nil
	if err := p.Commit(); err != nil || p.Pending() {
		p.Fatalf("%v, pending %v", err, p.Pending())
	}
	return p.stored
}

func TestAChangeReachesBothCopiesOfEveryMember(t *testing.T) {
	p := newPair(t)
	if rounds := p.commit(); len(rounds) != 0 {
		t.Errorf("no change took %d rounds", len(rounds))
	}
	p.Update(func(s *superblock.Superblock) { s.Scrub.Position = 4096 })
	p.commit()
	for slot, disk := range p.disks {
		for index := range int64(2) {
			s, err := superblock.Decode(disk.Peek(index*superblock.Bytes, superblock.Bytes))
			if err != nil || s.Scrub.Position != 4096 || s.Slot != slot || s.Generation != 4+uint64(index) {
				t.Errorf("slot %d, copy %d: %+v, %v", slot, index, s, err)
			}
		}
	}
}

func behindIn(rounds []*superblock.Superblock) (behind []bool) {
	for _, s := range rounds {
		behind = append(behind, s.Slots[1].Behind)
	}
	return behind
}

func TestAMemberIsBehindOnlyOnceItIsOutAndTheVolumeWritten(t *testing.T) {
	p := newPair(t)
	p.seats[1].Disconnect(superblock.Failed)
	if got := behindIn(p.commit()); !slices.Equal(got, []bool{false, false}) {
		t.Errorf("with no write: %v", got)
	}
	p.NoteWrite()
	if p.seats[1].RuledOut() {
		t.Error("it was ruled out before any round said so")
	}
	if got := behindIn(p.commit()); !slices.Equal(got, []bool{true, true}) || !p.seats[1].RuledOut() {
		t.Errorf("after a write: %v", got)
	}
	if run, _ := p.read(0).Lineage.Latest(); !run.Written {
		t.Errorf("%+v", run)
	}
}

func TestAFailedRoundIsRepeatedUnderItsNumber(t *testing.T) {
	p := newPair(t)
	before := p.Generation()
	p.disks[1].FailIf(syscall.EIO, func(*blockdev.Request) bool { return true })
	p.Update(func(*superblock.Superblock) {})
	p.NoteWrite()
	if err := p.Commit(); !errors.Is(err, syscall.EIO) || !p.Pending() || p.Generation() != before {
		t.Fatalf("%v, pending %v, generation %d", err, p.Pending(), p.Generation())
	}
	if _, ok := p.seats[0].Activate(); ok {
		t.Error("a member was activated while a round was due")
	}
	p.drops = true
	rounds := p.commit()
	if got := behindIn(rounds); !slices.Equal(got, []bool{false, false, true, true}) || rounds[0].Generation != before+1 || rounds[0].Slots[1].State != superblock.Failed {
		t.Errorf("%v, beginning with %+v", got, rounds[0])
	}
}

func TestASuccessorAndItsHolderChangePlacesInOneRound(t *testing.T) {
	p := newPair(t)
	holder, successor := p.seats[1].Record().Member, superblock.NewUUID()
	p.AddSeat(1, Successor, superblock.Slot{Member: successor, State: superblock.Active}).Succeed(p.seats[1], Donor)
	for _, s := range p.commit() {
		if len(s.Extras) != 1 || s.Extras[0].Record.Member != holder || !s.Extras[0].Donor || s.Slots[1].Member != successor {
			t.Errorf("%+v", s)
		}
	}
	p.seats[1].Forget()
	if p.commit(); len(p.read(0).Extras) != 0 {
		t.Errorf("%+v", p.read(0))
	}
}
