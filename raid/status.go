package raid

import (
	"slices"

	"ssrd/raid/internal/superblock"
)

// State is the health of a volume.
type State string

// The states of a volume. Where several apply, the latest here is reported.
const (
	StateClean      State = "clean"
	StateResyncing  State = "resyncing"
	StateDegraded   State = "degraded"
	StateRebuilding State = "rebuilding"
	// StateFailed means that the last good member of a column has lost writes, hangs,
	// or failed its latest request.
	StateFailed State = "failed"
)

// MemberState is the condition of a slot.
type MemberState string

// The states of a slot.
const (
	MemberActive     MemberState = "active"
	MemberMissing    MemberState = "missing"
	MemberFailed     MemberState = "failed"
	MemberRebuilding MemberState = "rebuilding"
)

// Status is a snapshot of a volume.
type Status struct {
	State      State          `json:"state"`
	UUID       string         `json:"uuid"`
	Level      Level          `json:"level"`
	SizeBytes  int64          `json:"size_bytes"`
	ChunkBytes int64          `json:"chunk_bytes"`
	ReadOnly   bool           `json:"read_only"`
	Members    []MemberStatus `json:"members"`
	// Spares are those not yet used.
	Spares []string `json:"spares,omitempty"`
	// Tasks are the running and the recently finished ones, oldest first.
	Tasks []Task `json:"tasks,omitempty"`
}

// MemberStatus describes a slot. Counters restart when its disk is opened.
type MemberStatus struct {
	Slot int `json:"slot"`
	// Path of a missing member is a guess: a listed disk that could not be used.
	Path         string      `json:"path"`
	State        MemberState `json:"state"`
	ReadBytes    int64       `json:"read_bytes"`
	WrittenBytes int64       `json:"written_bytes"`
	Errors       int64       `json:"errors"`
	// Problem says why the member is out, or how a last good member is failing.
	Problem string `json:"problem,omitempty"`
}

// Status does no I/O.
func (v *Volume) Status() Status {
	v.mu.Lock()
	defer v.mu.Unlock()
	status := Status{
		State: v.state(), UUID: v.shape.Array.String(), Level: levelOf(v.shape), SizeBytes: v.shape.VolumeBytes,
		ChunkBytes: v.shape.ChunkBytes, ReadOnly: v.config.ReadOnly, Spares: slices.Clone(v.spareNames),
	}
	for _, s := range v.members {
		m := MemberStatus{Slot: s.index, Path: s.name, State: s.state()}
		if d := s.drive.Load(); d != nil {
			counters := d.Counters()
			m.ReadBytes, m.WrittenBytes, m.Errors = counters.ReadBytes, counters.WrittenBytes, counters.Errors
		}
		if !s.online || s.failing() {
			m.Problem = s.problem
		}
		status.Members = append(status.Members, m)
	}
	for _, t := range v.tasks {
		status.Tasks = append(status.Tasks, t.snapshot())
	}
	return status
}

func (v *Volume) state() State {
	var rebuilding, degraded, resyncing bool
	for _, s := range v.members {
		if mirror := s.mirror(); s.failing() && (mirror == nil || !mirror.trusted || mirror.failing()) {
			return StateFailed
		}
		c := s.column
		rebuilding = rebuilding || s.online && !s.trusted
		degraded = degraded || !s.online
		resyncing = resyncing || c.bitmap != nil && c.bitmap.UnsyncedBytes() > 0
	}
	switch {
	case rebuilding:
		return StateRebuilding
	case degraded:
		return StateDegraded
	case resyncing:
		return StateResyncing
	}
	return StateClean
}

func (s *slot) failing() bool {
	d := s.drive.Load()
	return s.trusted && (d.Failing() || d.Lost() != nil)
}

func (s *slot) state() MemberState {
	switch {
	case s.trusted:
		return MemberActive
	case s.online:
		return MemberRebuilding
	case s.record.State == superblock.Missing:
		return MemberMissing
	}
	return MemberFailed
}
