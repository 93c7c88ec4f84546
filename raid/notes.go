package raid

import (
	"errors"
	"fmt"
	"slices"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// Notebook keeps a few KiB of its owner's on the members, such as their error counts. Nothing that the
// data depends on belongs here, since each member has only the notes that were written while it was in.
type Notebook struct {
	volume *Volume
	// turn is held across I/O, and guards latest.
	turn   chan struct{}
	latest *superblock.Notes // nil until they have been read
}

// Notebook returns the volume's one Notebook.
func (v *Volume) Notebook() *Notebook { return v.notebook }

// Read returns the newest notes that a member can give, which are empty if none were written. It blocks.
func (n *Notebook) Read() ([]byte, error) {
	n.turn <- struct{}{}
	defer func() { <-n.turn }()
	if err := n.load(); err != nil {
		return nil, err
	}
	return n.latest.Text, nil
}

// Write replaces the notes, and fails only if no member takes them. It blocks. Unless durably is set it flushes no
// member, since a last member that fails a flush takes no more.
func (n *Notebook) Write(text []byte, durably bool) error {
	n.turn <- struct{}{}
	defer func() { <-n.turn }()
	switch {
	case n.volume.config.ReadOnly:
		return errReadOnly
	case len(text) > superblock.MaxNotesBytes:
		return fmt.Errorf("notes of %d bytes do not fit in %d", len(text), superblock.MaxNotesBytes)
	}
	if err := n.load(); err != nil {
		return err
	}
	n.latest = &superblock.Notes{Sequence: n.latest.Sequence + 1, Text: text}
	raw, offset := n.latest.Encode()
	_, err := n.transfer(func(d *drive.Drive) ([]byte, <-chan error) {
		if durably {
			return nil, d.WriteDurably(raw, offset)
		}
		return nil, startOnNotes(d, blockdev.OpWrite, raw, offset)
	})
	return err
}

func (n *Notebook) load() error {
	if n.latest != nil {
		return nil
	}
	areas, err := n.transfer(func(d *drive.Drive) ([]byte, <-chan error) {
		area := blockdev.AlignedBuffer(superblock.NotesAreaBytes)
		return area, startOnNotes(d, blockdev.OpRead, area, superblock.NotesOffset)
	})
	if err != nil {
		return err
	}
	n.latest = new(superblock.Notes)
	for _, area := range areas {
		*n.latest = n.latest.OrNewerIn(area)
	}
	return nil
}

func startOnNotes(d *drive.Drive, op blockdev.Op, p []byte, offset int64) <-chan error {
	answer := blockdev.NewWaiter()
	d.StartMetadata(op, p, offset, false, answer)
	return answer
}

// transfer returns the buffers of the members that succeed. It leaves alone those that are failing.
func (n *Notebook) transfer(start func(*drive.Drive) (buffer []byte, answer <-chan error)) (done [][]byte, err error) {
	v := n.volume
	if v.closing.Load() || v.shared.DataOffset == 0 {
		return nil, errClosed
	}
	var drives []*drive.Drive
	for _, c := range v.roster.copies() {
		if c.State.Online() && !c.Link.Failing() {
			drives = append(drives, c.Link.Drive)
		}
	}
	buffers, answers := make([][]byte, len(drives)), make([]<-chan error, len(drives))
	for i, d := range drives {
		buffers[i], answers[i] = start(d)
	}
	errs := []error{errors.New("no member could be used for the notes")}
	for i, d := range drives {
		if _, err := inspect.Within(v.config.HangTimeout, func() (struct{}, error) { return struct{}{}, <-answers[i] }); err != nil {
			errs = append(errs, d.Explain(err))
		} else {
			done = append(done, buffers[i])
		}
	}
	if len(done) == 0 {
		return nil, errors.Join(errs...)
	}
	return done, nil
}

// FoundNotes are the newest notes on the disks of a start that has yet to judge them.
type FoundNotes struct {
	Text []byte
	// UUID is the array's.
	UUID string
	// Disks are those that hold the array, and CacheMark is that of the newest.
	Disks     []string
	CacheMark CacheMark
}

func (c Config) showNotes(disks []*inspect.Disk) error {
	if c.OnNotes == nil {
		return nil
	}
	var found FoundNotes
	var notes superblock.Notes
	var generation uint64
	first := disks[slices.IndexFunc(disks, (*inspect.Disk).HoldsArray)] // spares come last
	found.UUID = first.Array.String()
	for _, d := range disks {
		if !d.HoldsArray() || d.Array != first.Array || d.Device == nil {
			continue
		}
		if found.Disks = append(found.Disks, d.Name); d.Generation > generation {
			generation, found.CacheMark = d.Generation, CacheMark(d.Cache)
		}
		area, device := blockdev.AlignedBuffer(superblock.NotesAreaBytes), d.Device
		if _, err := inspect.Within(c.HangTimeout, func() (struct{}, error) { return struct{}{}, blockdev.ReadAt(device, area, superblock.NotesOffset) }); err == nil {
			notes = notes.OrNewerIn(area)
		}
	}
	if found.Text = notes.Text; len(found.Text) == 0 {
		return nil
	}
	return c.OnNotes(found)
}
