package server

import (
	"context"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/health"
	"ssrd/internal/daemon/history"
	"ssrd/raid"
)

const (
	lookInterval = time.Second
	// notesInterval spares a disk that keeps erring a write for each error.
	notesInterval = 10 * time.Second
	spareInterval = 15 * time.Second
)

// monitor follows a running array's health, and keeps its disks' history on the members.
type monitor struct {
	volume  *raid.Volume
	storage *cachedisk.Switch
	notes   *notes
	book    *history.Book
	logger  *slog.Logger
	// unusableSpares has the reasons, by name.
	unusableSpares atomic.Pointer[map[string]string]

	checkingSpares sync.Mutex
	// listedSpares are those that the array should have.
	listedSpares []string
}

// start passes what has to be told to tell, until stop.
func (m *monitor) start(tell func(health.Problem)) (stop func()) {
	m.noteUnusableSpares(nil)
	var crier health.Crier
	look := func() {
		_, report := m.judge()
		for _, p := range crier.News(report, time.Now()) {
			tell(p)
		}
	}
	_, report := m.judge()
	for _, p := range report.Problems {
		if p.Kind == health.SharedHardware {
			m.logger.Warn("a mirror is no real one", "reason", p.Summary)
		}
	}
	look()
	ctx, cancel := context.WithCancel(context.Background())
	var looking sync.WaitGroup
	looking.Go(func() { every(ctx, lookInterval, look) })
	// These two may wait for a disk, and end when the volume closes.
	go every(ctx, spareInterval, m.checkSpares)
	go func() {
		m.saveOrWarn()
		every(ctx, notesInterval, m.saveOrWarn)
	}()
	return func() {
		cancel()
		looking.Wait()
		look()
		m.saveOrWarn()
	}
}

func every(ctx context.Context, interval time.Duration, work func()) {
	for ticks := time.Tick(interval); ; {
		select {
		case <-ctx.Done():
			return
		case <-ticks:
			work()
		}
	}
}

// Status implements history.Array.
func (m *monitor) Status() (raid.Status, *cachedisk.Status) {
	if cache := m.storage.Status(); cache.State != "" {
		return m.volume.Status(), &cache
	}
	return m.volume.Status(), nil
}

// SetWorn implements history.Array.
func (m *monitor) SetWorn(memberUUID string, worn bool) { m.volume.SetWorn(memberUUID, worn) }

func (m *monitor) judge() (health.Facts, health.Report) {
	facts := health.Facts{UnusableSpares: *m.unusableSpares.Load(), Now: time.Now()}
	facts.Volume, facts.Cache, facts.Disks = m.book.Look(m)
	return facts, health.Judge(facts)
}

func (m *monitor) saveOrWarn() {
	if err := m.notes.save(); err != nil {
		m.logger.Warn("cannot store the disks' history", "error", err)
	}
}

func (m *monitor) checkSpares() {
	m.checkingSpares.Lock()
	defer m.checkingSpares.Unlock()
	m.noteUnusableSpares(m.volume.CheckSpares())
}

func (m *monitor) spareNames() []string {
	m.checkingSpares.Lock()
	defer m.checkingSpares.Unlock()
	return slices.Concat(m.volume.Status().Spares, m.listedSpares)
}

func (m *monitor) listSpare(name string, listed bool) {
	defer m.checkSpares()
	m.checkingSpares.Lock()
	defer m.checkingSpares.Unlock()
	if m.listedSpares = slices.DeleteFunc(slices.Clone(m.listedSpares), func(other string) bool { return isSameName(other, name) }); listed {
		m.listedSpares = append(m.listedSpares, name)
	}
}

// noteUnusableSpares adds those that the volume has let go of without making them members.
func (m *monitor) noteUnusableSpares(found map[string]error) {
	status, reasons := m.volume.Status(), map[string]string{}
	m.listedSpares = slices.DeleteFunc(slices.Clone(m.listedSpares), func(name string) bool {
		return slices.ContainsFunc(status.Members, func(member raid.MemberStatus) bool {
			return !isOut(member) && isSameName(member.Path, name) || isSameName(member.Successor, name)
		})
	})
	for _, name := range m.listedSpares {
		if !slices.Contains(status.Spares, name) && !status.ReadOnly {
			reasons[name] = fmt.Sprintf("%s was refused or has failed, as the log says", name)
		}
	}
	for name, err := range found {
		reasons[name] = err.Error()
	}
	m.unusableSpares.Store(&reasons)
}

func isOut(m raid.MemberStatus) bool {
	return m.State == raid.MemberMissing || m.State == raid.MemberFailed
}
