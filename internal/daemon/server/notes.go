package server

import (
	"bytes"
	"encoding/json"
	"errors"
	"log/slog"
	"slices"
	"sync"

	"ssrd/internal/daemon/amendment"
	"ssrd/internal/daemon/history"
	"ssrd/raid"
)

// storedNotes is the JSON in the members' notebook, so its keys must stay.
type storedNotes struct {
	History    json.RawMessage `json:"history,omitempty"`
	Amendments amendment.Set   `json:"amendments,omitzero"`
}

// notes keeps the disks' history and the operator's amendments on the members.
type notes struct {
	volume *raid.Volume
	book   *history.Book
	// listedMembers are the settings' own.
	listedMembers []string

	mu         sync.Mutex // held across the write
	amendments amendment.Set
	// foreign amendments are kept as they are until the operator makes another, in case the members move back.
	foreign bool
	// expecting counts the commands whose disks are on record before they have a slot.
	expecting int
	saved     []byte
	// refusal is why they are not written, or nil.
	refusal error
}

// openNotes fills the book.
func openNotes(volume *raid.Volume, book *history.Book, start recalled, logger *slog.Logger) *notes {
	n := &notes{volume: volume, book: book, listedMembers: start.members, amendments: start.amendments, foreign: start.foreign}
	var stored storedNotes
	if n.saved, n.refusal = volume.Notebook().Read(); n.refusal != nil {
		logger.Warn("cannot read the disks' history, so their error counts start from zero", "error", n.refusal)
	} else if len(n.saved) > 0 && (json.Unmarshal(n.saved, &stored) != nil || book.Load(stored.History) != nil) {
		logger.Warn("cannot make sense of the disks' history, so their error counts start from zero")
	}
	if volume.ReadOnly() {
		n.refusal = errors.New("the array is read-only")
	}
	return n
}

// save writes them if they have changed.
func (n *notes) save() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.refusal != nil {
		return nil
	}
	return n.write(n.amendments, false)
}

// amend returns once the change is durable.
func (n *notes) amend(change func(amendment.Set) amendment.Set) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.refusal != nil {
		return n.refusal
	}
	if n.foreign {
		n.amendments, n.foreign = amendment.Set{}, false
	}
	return n.write(change(n.amendments), true)
}

func (n *notes) write(amendments amendment.Set, durably bool) error {
	stored := storedNotes{History: n.book.Save()}
	if amendments = n.followAdded(amendments); !amendments.Empty() {
		if stored.Amendments = amendments; !n.foreign {
			stored.Amendments.Members = n.memberNames()
		}
	}
	text, err := json.Marshal(stored)
	if string(text) == "{}" {
		text = nil
	}
	if err == nil && (durably || !bytes.Equal(text, n.saved)) {
		err = n.volume.Notebook().Write(text, durably)
	}
	if err == nil {
		n.saved, n.amendments = text, amendments
	} else {
		n.saved = []byte("unknown") // a member may have taken them
	}
	return err
}

// memberNames change with the disks in service, so each that joins is given the notes.
func (n *notes) memberNames() (names []string) {
	for _, name := range disksInService(n.volume.Status()) {
		names = append(names, lastingName(name))
	}
	slices.Sort(names)
	return names
}
