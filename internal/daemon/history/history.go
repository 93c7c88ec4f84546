// Package history remembers what is known of an array's disks beyond one opening of them: who they
// are, how often they have erred, and whether they are worn. Its caller stores it on the members.
package history

import (
	"encoding/json"
	"slices"
	"sync"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// Role says what a disk does in its array.
type Role string

// The roles of a disk.
const (
	Member    Role = "member"
	Successor Role = "successor"
	Spare     Role = "spare"
	Cache     Role = "cache"
)

// NoSlot is the slot of a spare or a cache disk.
const NoSlot = -1

// Disk is who has a role. For one that is gone, it is who had it, and under which name.
type Disk struct {
	Role Role   `json:"role"`
	Slot int    `json:"slot"`
	Path string `json:"path"`
	member.Identity
	// Hardware is equal for disks that would fail together, unless it is empty.
	Hardware string `json:"hardware,omitempty"`
}

// Find returns the zero Disk if none has the name in that slot.
func Find(disks []Disk, slot int, path string) Disk {
	for _, d := range disks {
		if d.Slot == slot && d.Path == path {
			return d
		}
	}
	return Disk{}
}

// counts are a disk's errors, repairs, checksum mismatches and healed blocks.
type counts [4]int64

// record is stored as JSON, so its keys must stay.
type record struct {
	// Path is kept only with an identity.
	Path string `json:"path,omitempty"`
	member.Identity
	Counts counts `json:"counts,omitzero"`
	Worn   bool   `json:"worn,omitempty"`
}

// entry is a record, and what was last seen of the disk's present opening.
type entry struct {
	record
	hardware    string
	openAs      string // empty while it is out
	counts      counts
	busySeconds float64
}

// sighting is a disk as the volume or its cache reports it.
type sighting struct {
	key, path    string
	online, worn bool
	counts       counts
	busySeconds  float64
}

// Array is what a Book follows.
type Array interface {
	Status() (raid.Status, *cachedisk.Status)
	SetWorn(memberUUID string, worn bool)
}

// Book is safe for concurrent use. Its zero value is empty.
type Book struct {
	// Identify stands in for member.Identify, unless it is nil.
	Identify func(path string) member.Identity

	mu      sync.Mutex
	entries map[string]*entry // members by UUID, and other disks by role and name
	disks   []Disk
}

// Load takes what Save gave in an earlier run.
func (b *Book) Load(text []byte) error {
	var records map[string]record
	if len(text) > 0 {
		if err := json.Unmarshal(text, &records); err != nil {
			return err
		}
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.entries = map[string]*entry{}
	for key, r := range records {
		b.entries[key] = &entry{record: r}
	}
	return nil
}

// Save gives nothing if there is nothing to remember.
func (b *Book) Save() []byte {
	b.mu.Lock()
	defer b.mu.Unlock()
	records := map[string]record{}
	for key, e := range b.entries {
		if e.record != (record{}) {
			records[key] = e.record
		}
	}
	if len(records) == 0 {
		return nil
	}
	text, _ := json.Marshal(records) // it has only strings and numbers
	return text
}

// Disks are as of the latest Look.
func (b *Book) Disks() []Disk {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.disks
}

// Look returns the array's status with each disk's whole record in it, and forgets disks that have left the array.
func (b *Book) Look(array Array) (raid.Status, *cachedisk.Status, []Disk) {
	b.mu.Lock()
	defer b.mu.Unlock()
	volume, cache := array.Status()
	before := b.entries
	b.entries, b.disks = map[string]*entry{}, nil
	see := func(role Role, slot int, s sighting) *entry {
		e := b.update(before[s.key], s)
		if !s.online && e.Path != "" {
			s.path = e.Path // the volume can only guess a missing disk's name
		}
		b.entries[s.key], b.disks = e, append(b.disks, Disk{role, slot, s.path, e.Identity, e.hardware})
		return e
	}
	for i := range volume.Members {
		m := &volume.Members[i]
		online := m.State == raid.MemberActive || m.State == raid.MemberRebuilding
		e := see(Member, m.Slot, sighting{m.UUID, m.Path, online, m.Worn, counts{m.Errors, m.Repairs, m.ChecksumMismatches, m.ChecksumHealed}, m.Activity.BusySeconds})
		if e.Worn && !m.Worn {
			array.SetWorn(m.UUID, true)
		}
		m.Errors, m.Repairs, m.ChecksumMismatches, m.ChecksumHealed, m.Worn = e.Counts[0], e.Counts[1], e.Counts[2], e.Counts[3], e.Worn
		if m.Successor != "" {
			see(Successor, m.Slot, sighting{key: "successor " + m.Successor, path: m.Successor, online: m.SuccessorProblem == ""})
		}
	}
	for _, name := range volume.Spares {
		see(Spare, NoSlot, sighting{key: "spare " + name, path: name, online: true})
	}
	for i := 0; cache != nil && cache.State != cachedisk.StateDetached && i < len(cache.Disks); i++ {
		d := &cache.Disks[i]
		worn := d.State == cachedisk.DiskWorn
		e := see(Cache, NoSlot, sighting{"cache " + d.Path, d.Path, worn || d.State == cachedisk.DiskActive, false, counts{d.Errors}, d.Activity.BusySeconds})
		d.Errors = e.Counts[0]
	}
	return volume, cache, b.disks
}

func (b *Book) update(e *entry, s sighting) *entry {
	if e == nil {
		e = new(entry)
	}
	reopened := s.busySeconds < e.busySeconds
	for i := range s.counts {
		reopened = reopened || s.counts[i] < e.counts[i]
	}
	if reopened {
		e.counts, e.openAs = counts{}, ""
	}
	if s.online && e.openAs != s.path {
		b.identify(e, s.path)
	}
	for i := range s.counts {
		e.Counts[i] += s.counts[i] - e.counts[i]
	}
	if e.counts, e.busySeconds, e.Worn, e.openAs = s.counts, s.busySeconds, e.Worn || s.worn, ""; s.online {
		e.openAs = s.path
	}
	return e
}

// identify is for a disk that has just been opened. Later its name may have passed to another.
func (b *Book) identify(e *entry, path string) {
	identify := b.Identify
	if identify == nil {
		identify = member.Identify
	}
	identity := identify(path)
	if e.Serial != "" && identity.Serial != "" && identity.Serial != e.Serial {
		e.record = record{} // the data was moved to another disk
	}
	if e.Identity, e.Path, e.hardware = identity, "", member.Hardware(path); identity != (member.Identity{}) {
		e.Path = path
	}
}

// Clear forgets the errors and the wear of the disks that are chosen, and returns them.
func (b *Book) Clear(array Array, chosen func(Disk) bool) (cleared []Disk) {
	volume, _, disks := b.Look(array)
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, d := range disks {
		key := string(d.Role) + " " + d.Path
		if d.Role == Member {
			key = volume.Members[d.Slot].UUID
		}
		if e := b.entries[key]; e != nil && chosen(d) && slices.Contains([]Role{Member, Cache}, d.Role) {
			e.Counts, e.Worn, cleared = counts{}, false, append(cleared, d)
			array.SetWorn(key, false)
		}
	}
	return cleared
}
