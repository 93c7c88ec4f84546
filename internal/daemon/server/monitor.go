package server

import (
	"bytes"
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
	volume     *raid.Volume
	cacheDisks *cachedisk.Cache // nil without any
	book       *history.Book
	logger     *slog.Logger
	// listedSpares are those of the settings.
	listedSpares []string
	// unusableSpares has the reasons, by name.
	unusableSpares atomic.Pointer[map[string]string]

	saving sync.Mutex
	saved  []byte
	// keepsNotes is false if they could not be read, so that they are not lost.
	keepsNotes bool

	checkingSpares sync.Mutex
}

// start passes what has to be told to tell, until stop.
func (m *monitor) start(tell func(health.Problem)) (stop func()) {
	var err error
	if m.saved, err = m.volume.Notebook().Read(); err != nil {
		m.logger.Warn("cannot read the disks' history, so their error counts start from zero", "error", err)
	} else if m.keepsNotes = !m.volume.ReadOnly(); m.book.Load(m.saved) != nil {
		m.logger.Warn("cannot make sense of the disks' history, so their error counts start from zero")
	}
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
	if m.cacheDisks == nil {
		return m.volume.Status(), nil
	}
	return m.volume.Status(), new(m.cacheDisks.Status())
}

// SetWorn implements history.Array.
func (m *monitor) SetWorn(memberUUID string, worn bool) { m.volume.SetWorn(memberUUID, worn) }

func (m *monitor) judge() (health.Facts, health.Report) {
	facts := health.Facts{UnusableSpares: *m.unusableSpares.Load(), Now: time.Now()}
	facts.Volume, facts.Cache, facts.Disks = m.book.Look(m)
	return facts, health.Judge(facts)
}

func (m *monitor) save() error {
	m.saving.Lock()
	defer m.saving.Unlock()
	text := m.book.Save()
	if !m.keepsNotes || bytes.Equal(text, m.saved) {
		return nil
	}
	err := m.volume.Notebook().Write(text)
	if err == nil {
		m.saved = text
	}
	return err
}

func (m *monitor) saveOrWarn() {
	if err := m.save(); err != nil {
		m.logger.Warn("cannot store the disks' history", "error", err)
	}
}

func (m *monitor) checkSpares() {
	m.checkingSpares.Lock()
	defer m.checkingSpares.Unlock()
	m.noteUnusableSpares(m.volume.CheckSpares())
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
