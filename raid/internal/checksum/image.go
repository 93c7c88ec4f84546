package checksum

import (
	"bytes"
	"fmt"
	"slices"
	"sync"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
)

const writeAttempts = 3

// turn is a lock that is held across I/O.
type turn chan struct{}

func (t turn) take() (done func()) {
	t <- struct{}{}
	return func() { <-t }
}

// image is one member's bytes of some pages of the table or the log, side by side.
type image struct {
	drive   *drive.Drive
	offset  int64 // of page 0
	numbers []int64
	// background I/O lets clients pass.
	background bool
	raw        []byte
	errs       []error // of each page
	// dropped is set once the member has answered a write of these pages without making it.
	dropped bool
	// absences are the drive's before those writes. Another would excuse it.
	absences uint64
}

func newImage(d *drive.Drive, offset int64, numbers []int64, background bool) *image {
	return &image{drive: d, offset: offset, numbers: numbers, background: background, raw: blockdev.AlignedBuffer(len(numbers) * pageBytes), errs: make([]error, len(numbers))}
}

func (m *image) page(index int) []byte { return m.raw[index*pageBytes:][:pageBytes] }

func every(int) bool { return true }

// transfer reads or writes the wanted pages, and waits. With join, neighbours go together.
func (m *image) transfer(op blockdev.Op, join bool, wanted func(index int) bool) {
	var group sync.WaitGroup
	for from := 0; from < len(m.numbers); from++ {
		if !wanted(from) {
			continue
		}
		to := from + 1
		for join && to < len(m.numbers) && m.numbers[to] == m.numbers[to-1]+1 && wanted(to) {
			to++
		}
		errs := m.errs[from:to]
		group.Add(1)
		m.drive.StartMetadata(op, m.raw[from*pageBytes:to*pageBytes], m.offset+m.numbers[from]*pageBytes, m.background, blockdev.CompletionFunc(func(err error) {
			for i := range errs {
				errs[i] = err
			}
			group.Done()
		}))
		from = to - 1
	}
	group.Wait()
}

// read tries each page that fails once more, by itself.
func (m *image) read(wanted func(index int) bool) {
	m.transfer(blockdev.OpRead, true, wanted)
	if m.outage() == nil {
		failed := slices.Clone(m.errs)
		m.transfer(blockdev.OpRead, false, func(i int) bool { return failed[i] != nil })
	}
}

func (m *image) outage() error {
	if index := slices.IndexFunc(m.errs, drive.IsOutage); index >= 0 {
		return m.errs[index]
	}
	return nil
}

func (m *image) write(wanted func(index int) bool) error {
	m.transfer(blockdev.OpWrite, true, wanted)
	if index := slices.IndexFunc(m.errs, func(err error) bool { return err != nil }); index >= 0 {
		return m.errs[index]
	}
	return nil
}

// readBack leaves due only the pages that the disk does not show as they are here. With written,
// it has been given them.
func (m *image) readBack(due []bool, written bool) (*image, error) {
	if err := m.drive.Flush(); err != nil {
		return nil, err
	}
	m.drive.Uncache(m.offset+slices.Min(m.numbers)*pageBytes, (slices.Max(m.numbers)-slices.Min(m.numbers)+1)*pageBytes)
	back := newImage(m.drive, m.offset, m.numbers, m.background)
	back.read(func(i int) bool { return due[i] })
	for i := range due {
		differs := due[i] && back.errs[i] == nil && !bytes.Equal(back.page(i), m.page(i))
		due[i], m.dropped = differs || back.errs[i] != nil, m.dropped || differs && written && m.drive.Absences() == m.absences
	}
	return back, back.outage()
}

// keep makes the pages that are due durable, and reads them back, since a dropped write would
// later make good data look corrupt. A page that the disk cannot hold is an error only if what it
// holds instead misleads. Otherwise it merely verifies nothing.
func (m *image) keep(due []bool, misleads func(index int, found []byte) bool) (err error) {
	var back *image
	for attempt := 0; attempt < writeAttempts && slices.Contains(due, true); attempt++ {
		m.absences = m.drive.Absences()
		if err = m.write(func(i int) bool { return due[i] }); err == nil {
			back, err = m.readBack(due, true)
		}
		if err != nil {
			return err
		}
	}
	for i := range due {
		if due[i] && back.errs[i] == nil && misleads(i, back.page(i)) {
			return drive.ErrNotKept
		}
	}
	return nil
}

// onEach runs work for each drive at once. It returns an error only for a drive that its mirror
// could not drop.
func (c *Config) onEach(drives []*drive.Drive, work func(index int) (dropped bool, err error)) error {
	dropped, failures := make([]bool, len(drives)), make([]error, len(drives))
	var group sync.WaitGroup
	for i := range drives {
		group.Go(func() { dropped[i], failures[i] = work(i) })
	}
	group.Wait()
	for i, d := range drives {
		if dropped[i] {
			c.Distrust(d, fmt.Errorf("%s: %w", d.Info.Name, drive.ErrNotKept))
		}
	}
	online, _ := c.Members()
	for i, failure := range failures {
		if failure != nil && slices.Contains(online, drives[i]) {
			return fmt.Errorf("write checksums: %w", drives[i].Explain(failure))
		}
	}
	return nil
}

// readEach returns each drive's image of some pages.
func readEach(drives []*drive.Drive, offset int64, numbers []int64, background bool) (images []*image) {
	var group sync.WaitGroup
	for _, d := range drives {
		m := newImage(d, offset, numbers, background)
		images = append(images, m)
		group.Go(func() { m.read(every) })
	}
	group.Wait()
	return images
}

// unanswered is the outage, if any, that leaves no image with a page.
func unanswered(images []*image, index int) (outage error) {
	for _, m := range images {
		if m.errs[index] == nil {
			return nil
		} else if drive.IsOutage(m.errs[index]) {
			outage = fmt.Errorf("read checksums: %w", m.drive.Explain(m.errs[index]))
		}
	}
	return outage
}

func anyUnread(images []*image, index int) bool {
	return slices.ContainsFunc(images, func(m *image) bool { return m.errs[index] != nil })
}

func numbersFrom(first, end int64) (numbers []int64) {
	for number := first; number < end; number++ {
		numbers = append(numbers, number)
	}
	return numbers
}
