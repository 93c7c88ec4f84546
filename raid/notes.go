package raid

import (
	"errors"
	"fmt"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/inspect"
	"ssrd/raid/internal/superblock"
)

// Notebook keeps a few KiB of its owner's on the members, such as their error counts. Nothing that the
// data depends on belongs here: a power cut may bring back earlier notes.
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

// Write replaces the notes, and fails only if no member takes them. It blocks.
func (n *Notebook) Write(text []byte) error {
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
	_, err := n.transfer(blockdev.OpWrite, offset, func() []byte { return raw })
	return err
}

func (n *Notebook) load() error {
	if n.latest != nil {
		return nil
	}
	areas, err := n.transfer(blockdev.OpRead, superblock.NotesOffset, func() []byte { return blockdev.AlignedBuffer(superblock.NotesAreaBytes) })
	if err != nil {
		return err
	}
	n.latest = new(superblock.Notes)
	for _, area := range areas {
		*n.latest = n.latest.OrNewerIn(area)
	}
	return nil
}

// transfer returns the buffers of the members that succeed. It leaves alone those that are failing, and
// flushes none, since a last member that fails a flush takes no more.
func (n *Notebook) transfer(op blockdev.Op, offset int64, newBuffer func() []byte) (done [][]byte, err error) {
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
	buffers, answers := make([][]byte, len(drives)), make([]blockdev.Waiter, len(drives))
	for i, d := range drives {
		buffers[i], answers[i] = newBuffer(), blockdev.NewWaiter()
		d.StartMetadata(op, buffers[i], offset, false, answers[i])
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
