package raid

import (
	"errors"
	"slices"

	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/assembly"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// FoundArray is an array that Scan came across.
type FoundArray struct {
	UUID      string `json:"uuid"`
	Level     Level  `json:"level"`
	SizeBytes int64  `json:"size_bytes"`
	Checksums bool   `json:"checksums"`
	// State is that in which it would start: clean, degraded or rebuilding. It is failed if
	// a start would be refused, and Problem then says why.
	State   State         `json:"state"`
	Problem string        `json:"problem,omitempty"`
	Members []FoundMember `json:"members"`
	// Advice has the ways out that Problem gives, as data.
	Advice []advice.Step `json:"advice,omitempty"`
	// CacheMark is nil unless the members record cache disks.
	CacheMark *CacheMetadata `json:"cache_mark,omitempty"`
}

// FoundMember is a disk of an array, or a slot for which none was found.
type FoundMember struct {
	Slot  int         `json:"slot"`
	Path  string      `json:"path"`
	State MemberState `json:"state"`
	// Role is "successor" or "former" for a disk that does not have the slot.
	Role string `json:"role,omitempty"`
}

// Scan lists the arrays on the disks, or with none named on all of the host's block devices.
// It only reads, and takes no lock. The error names the disks that could not be read, and
// does not void the list.
func Scan(diskNames []string) ([]FoundArray, error) {
	return scan(Config{Disks: diskNames}.withDefaults())
}

// ScanWithCacheDisks is Scan, and also returns the names of the cache disks that it passed over.
func ScanWithCacheDisks(diskNames []string) (arrays []FoundArray, cacheDisks []string, err error) {
	return scanWithCacheDisks(Config{Disks: diskNames}.withDefaults())
}

func scan(config Config) ([]FoundArray, error) {
	arrays, _, err := scanWithCacheDisks(config)
	return arrays, err
}

func scanWithCacheDisks(config Config) (_ []FoundArray, cacheDisks []string, _ error) {
	names := config.Disks
	if len(names) == 0 {
		names = config.hostDisks()
	}
	disks, arrays := config.look(names), []FoundArray{}
	var errs []error
	for _, d := range disks {
		if errors.Is(d.Refusal, probe.ErrCacheDisk) {
			cacheDisks = append(cacheDisks, d.Name)
		} else {
			errs = append(errs, d.Unusable, d.Refusal)
		}
		if d.HoldsArray() && !slices.ContainsFunc(arrays, func(a FoundArray) bool { return a.UUID == d.Array.String() }) {
			own := slices.DeleteFunc(slices.Clone(disks), func(other *inspect.Disk) bool { return !other.HoldsArray() || other.Array != d.Array })
			arrays = append(arrays, describeArray(own))
		}
	}
	return arrays, cacheDisks, errors.Join(errs...)
}

func describeArray(disks []*inspect.Disk) FoundArray {
	config, g := listing(disks), disks[0].Geometry
	witnesses := config.witnesses(disks)
	plan, err := assembly.Assemble(witnesses, assembly.Options{})
	if err == nil {
		g = plan.Geometry
	}
	found := FoundArray{UUID: disks[0].Array.String(), Level: levelOf(g), SizeBytes: g.ServedBytes(), Checksums: g.Table != superblock.Table{}, State: StateClean}
	if err != nil {
		err = config.advise(err, disks, nil)
		found.State, found.Problem, found.Advice = StateFailed, err.Error(), advice.Explain(err).Advice
		for _, d := range disks {
			found.Members = append(found.Members, FoundMember{Slot: d.Slot, Path: d.Name, State: MemberState(d.Own().State.String())})
		}
	} else {
		found.CacheMark = cacheMetadataOf(plan.Cache)
		found.addSeats(plan, witnesses)
	}
	slices.SortStableFunc(found.Members, func(x, y FoundMember) int { return x.Slot - y.Slot })
	return found
}

func (a *FoundArray) addSeats(plan *assembly.Plan, disks []*assembly.Disk) {
	for _, seat := range plan.Seats {
		if seat.Extra && !seat.Successor {
			continue
		}
		m := FoundMember{Slot: seat.Index, State: MemberState(seat.State.String())}
		if seat.Successor {
			m.Role = "successor"
		}
		if seat.Disk != nil {
			m.Path = seat.Disk.Name
			disks = slices.DeleteFunc(disks, func(d *assembly.Disk) bool { return d == seat.Disk })
		}
		if m.State == MemberRebuilding {
			a.State = StateRebuilding
		} else if m.State != MemberActive && !seat.Extra && a.State == StateClean {
			a.State = StateDegraded
		}
		a.Members = append(a.Members, m)
	}
	for _, d := range disks {
		a.Members = append(a.Members, FoundMember{Slot: d.Slot, Path: d.Name, State: MemberFailed, Role: "former"})
	}
}
