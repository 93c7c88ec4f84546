package simulation

import (
	"errors"
	"fmt"
	"slices"
	"testing/synctest"
	"time"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/seam"
	"ssrd/raid"
)

var mixedPicks = situation("restripe: picks among disks that it has left behind")

// stripeMixer works on copies of the world's disks. It restripes with only one half of them, and then has the operator
// pick among both halves. All have the same data, so whatever is served must be right.
type stripeMixer struct {
	*world
	bench  bench
	config raid.Config
	blocks int
	// halves have a disk for each column. The first is left behind.
	halves [2][]string
}

func (w *world) mixStripings() {
	w.logf("a copy is restriped with half of its disks")
	m := stripeMixer{world: w}
	m.bench, m.config = w.snapshot()
	m.config.Logger = w.log.logger()
	defer seam.Set(w.seams(m.bench.open))()
	if m.serve(m.config.Disks, m.fill) != nil || m.blocks == 0 {
		return
	}
	w.fail(m.serve(m.halves[1], m.restripe))
	for range w.random.IntN(3) * 12 { // so that either half may have the higher generation
		_ = m.serve(m.halves[0], func(*raid.Volume) error { return nil }) // one that was swapped out may be refused
	}
	for range 4 {
		m.pickAny()
	}
}

func (m *stripeMixer) serve(disks []string, work func(*raid.Volume) error) error {
	config := m.config
	config.Disks, config.Degraded = disks, true
	v, err := raid.Open(config)
	if err != nil {
		return err
	}
	return errors.Join(work(v), v.Close())
}

func awaitTasks(v *raid.Volume) {
	for patience := 60; patience > 0 && slices.ContainsFunc(v.Status().Tasks, func(t raid.Task) bool { return t.State == raid.TaskRunning }); patience-- {
		time.Sleep(time.Second)
		synctest.Wait()
	}
}

// fill writes every block, and chooses the halves if the array is clean.
func (m *stripeMixer) fill(v *raid.Volume) error {
	_ = v.PauseRestripe() // there may be none
	awaitTasks(v)
	status := v.Status()
	if status.State != raid.StateClean {
		return nil
	}
	p := make([]byte, status.SizeBytes)
	stamp(p, 0, 1)
	for slot, member := range status.Members {
		if half := slot % m.mirrors; m.mirrors == 1 {
			m.halves[0], m.halves[1] = append(m.halves[0], member.Path), append(m.halves[1], member.Path)
		} else {
			m.halves[half] = append(m.halves[half], member.Path)
		}
	}
	m.blocks = len(p) / blockBytes
	return blockdev.WriteAt(v, p, 0)
}

func (m *stripeMixer) newDisk() string {
	name := fmt.Sprint("new", len(m.bench))
	m.bench[name] = newClaimedDisk(m.diskBytes(true))
	return name
}

// restripe first gives new disks the slots of the half that is left behind.
func (m *stripeMixer) restripe(v *raid.Volume) error {
	for column := range m.halves[1] {
		name := m.newDisk()
		if _, err := v.Replace(column*m.mirrors, name, false); err != nil {
			return err
		}
		if awaitTasks(v); m.mirrors == 1 {
			m.halves[1][column] = name
		}
	}
	_, err := v.ResumeRestripe()
	if err != nil && v.Status().LostBytes == 0 {
		added := []string{m.newDisk(), m.newDisk()}[:m.mirrors]
		m.halves[1] = append(m.halves[1], added[0])
		_, err = v.Add(added, raid.AddOptions{})
	}
	awaitTasks(v)
	return err
}

func (m *stripeMixer) pickAny() {
	config := m.config
	config.Disks = nil
	for column, name := range m.halves[1] {
		switch n := m.random.IntN(5); {
		case column >= len(m.halves[0]) || n < 2:
			config.Disks = append(config.Disks, name)
		case n < 4:
			config.Disks = append(config.Disks, m.halves[0][column])
		default:
			config.Disks = append(config.Disks, name, m.halves[0][column])
		}
	}
	winner := pick(m.random, config.Disks...)
	err := raid.Pick(config, winner)
	m.logf("pick %s of %v: %v", winner, config.Disks, err)
	m.tally[mixedPicks]++
	_ = m.serve(config.Disks, func(v *raid.Volume) error { // it may well be refused
		p := make([]byte, blockBytes)
		for b := range m.blocks {
			if blockdev.ReadAt(v, p, int64(b)*blockBytes) == nil && valueOf(p, b*blockSectors) != 1 {
				m.fail(fmt.Errorf("after a pick of %s, %v serve other data as block %d", winner, config.Disks, b))
			}
		}
		return nil
	})
}
