package history

import (
	"slices"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// pair is an array whose disks go by the serial numbers in host.
type pair struct {
	members []raid.MemberStatus
	host    map[string]string
}

func (p *pair) Status() (raid.Status, *cachedisk.Status) {
	return raid.Status{Members: slices.Clone(p.members)}, nil
}

func (p *pair) SetWorn(memberUUID string, worn bool) {
	p.members[slices.IndexFunc(p.members, func(m raid.MemberStatus) bool { return m.UUID == memberUUID })].Worn = worn
}

func (p *pair) start(t *testing.T, saved []byte) *Book {
	p.members = []raid.MemberStatus{{Slot: 0, UUID: "u0", Path: "sdb", State: raid.MemberActive}, {Slot: 1, UUID: "u1", Path: "sdc", State: raid.MemberActive}}
	book := &Book{Identify: func(path string) member.Identity { return member.Identity{Serial: p.host[path]} }}
	if err := book.Load(saved); err != nil {
		t.Fatal(err)
	}
	return book
}

func TestADiskThatIsGoneIsNotTakenForTheOneThatHasItsName(t *testing.T) {
	p := &pair{host: map[string]string{"sdb": "B", "sdc": "C"}}
	book := p.start(t, nil)
	book.Look(p)
	p.members[1].State, p.host["sdc"] = raid.MemberFailed, "NEW"
	if _, _, disks := book.Look(p); disks[1].Serial != "C" {
		t.Errorf("%+v", disks)
	}
	book = p.start(t, book.Save())
	p.members[1].State, p.members[1].Path = raid.MemberMissing, "a guess"
	if _, _, disks := book.Look(p); disks[1].Serial != "C" || disks[1].Path != "sdc" {
		t.Errorf("after a restart: %+v", disks)
	}
	p.members[1] = raid.MemberStatus{Slot: 1, UUID: "u2", Path: "sdc", State: raid.MemberRebuilding}
	if _, _, disks := book.Look(p); disks[1].Serial != "NEW" {
		t.Errorf("after the replacement: %+v", disks)
	}
}

func TestErrorsAndWearLastUntilTheyAreCleared(t *testing.T) {
	p := &pair{}
	book := p.start(t, nil)
	want := func(when string, errors int64, worn bool) {
		t.Helper()
		if s, _, _ := book.Look(p); s.Members[1].Errors != errors || s.Members[1].Worn != worn || p.members[1].Worn != worn || s.Members[0].Errors != 0 {
			t.Errorf("%s: %+v", when, s.Members)
		}
	}
	if book.Look(p); book.Save() != nil {
		t.Errorf("healthy files need no notes, but have %s", book.Save())
	}
	p.members[1].Errors, p.members[1].Worn, p.members[1].Activity.BusySeconds = 3, true, 10
	want("at first", 3, true)
	p.members[1].Errors, p.members[1].Worn, p.members[1].Activity.BusySeconds = 4, false, 1
	want("once it was opened again", 7, true)
	book = p.start(t, book.Save())
	p.members[1].Errors = 1
	want("after a restart", 8, true)
	book.Clear(p, func(d Disk) bool { return d.Slot == 0 })
	want("after its mirror was cleared", 8, true)
	book.Clear(p, func(Disk) bool { return true })
	want("after it was cleared", 0, false)
	p.members[1].Errors++
	want("after another error", 1, false)
}
