package hook

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"
)

// A server that is restarted every few seconds tells the same thing once in repeatPeriod, and another
// thing of that kind once in changePeriod.
const repeatPeriod, changePeriod = 24 * time.Hour, time.Hour

// ErrRunning says that another server has the logbook.
var ErrRunning = errors.New("a server with the same settings is running")

// Logbook is what one server leaves for the next with the same settings: whether it ended, and what has
// been told. It belongs in a folder that a reboot empties. It is for one goroutine.
type Logbook struct {
	file    *os.File
	crashed bool
	entries logbookEntries
}

type logbookEntries struct {
	Serving bool               `json:"serving"`
	Told    map[string]telling `json:"told"` // by kind
}

type telling struct {
	At     time.Time `json:"at"`
	Digest string    `json:"digest"`
}

// OpenLogbook locks the logbook for the settings until Close.
func OpenLogbook(folder, settings string) (*Logbook, error) {
	file, err := os.OpenFile(filepath.Join(folder, digest(settings)+".events"), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		if errors.Is(err, unix.EWOULDBLOCK) {
			err = ErrRunning
		}
		return nil, errors.Join(err, file.Close())
	}
	l := &Logbook{file: file}
	if json.NewDecoder(file).Decode(&l.entries) != nil || l.entries.Told == nil {
		l.entries.Told = map[string]telling{} // it is new
	}
	l.crashed = l.entries.Serving
	return l, nil
}

func digest(text string) string { return fmt.Sprintf("%.8x", sha256.Sum256([]byte(text))) }

// Crashed reports whether the last server that served did not reach Close.
func (l *Logbook) Crashed() bool { return l.crashed }

// IsNews reports whether an event should be told, and then counts it as told.
func (l *Logbook) IsNews(event Event) bool {
	last, now := l.entries.Told[event.Kind], telling{time.Now(), digest(event.Detail)}
	if since := now.At.Sub(last.At); since >= 0 && (since < changePeriod || since < repeatPeriod && last.Digest == now.Digest) {
		return false
	}
	l.entries.Told[event.Kind] = now
	l.store()
	return true
}

// NoteServing makes it a crash not to reach Close, and makes one kind of event news again.
func (l *Logbook) NoteServing(mended string) {
	delete(l.entries.Told, mended)
	l.entries.Serving, l.crashed = true, false
	l.store()
}

// Close keeps a crash on record until a server has served.
func (l *Logbook) Close() {
	l.entries.Serving = l.crashed
	l.store()
	_ = l.file.Close() // it is in memory
}

// store needs no truncating, since only the first value is read. At worst a failure repeats or hides one event.
func (l *Logbook) store() {
	if text, err := json.Marshal(l.entries); err == nil {
		_, _ = l.file.WriteAt(text, 0)
	}
}
