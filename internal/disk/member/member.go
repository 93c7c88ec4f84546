package member

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"ssrd/internal/disk/blockdev"
)

// Reasons for not opening a disk, for errors.Is.
var (
	// ErrAbsent means that the disk is not there or cannot be reached.
	ErrAbsent = errors.New("not available")
	// ErrBusy means that the disk is mounted, locked or otherwise held.
	ErrBusy = errors.New("in use")
	// ErrDuplicate means that two names lead to the same bytes.
	ErrDuplicate = errors.New("listed twice")
)

// Options say how to open a disk.
type Options struct {
	ReadOnly bool
	// Shared takes no lock, so that a disk in service can be examined. It implies
	// ReadOnly.
	Shared bool
	// Rehearsal makes Shared refuse a disk that could not be opened for writing.
	Rehearsal bool
	// FirstReadTimeout is the time that a remote disk gets for its first read, for which it
	// may have to spin up, on top of what is left of the time for connecting.
	FirstReadTimeout time.Duration
	Logger           *slog.Logger
	// Dial, if set, makes every connection to a remote member, given its URI. No
	// name is looked up, no lock is taken and TLS is not used, so a test can run
	// remote members over net.Pipe in virtual time.
	Dial func(ctx context.Context, uri string) (net.Conn, error)
}

func (o Options) withDefaults() Options {
	o.ReadOnly = o.ReadOnly || o.Shared
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	return o
}

func (o Options) mustBeWritable() bool { return !o.ReadOnly || o.Rehearsal }

// Disk is one name of a Set.
type Disk struct {
	Name   string          // as it was given
	Device blockdev.Device // nil if the disk is absent
	Err    error           // why it is absent
}

// Set is disks that were opened together. Those that can start their requests with
// one system call between them.
type Set struct {
	Disks []Disk
}

// Close closes every device. One that is closed already is left alone.
func (s *Set) Close() error {
	var errs []error
	for _, disk := range s.Disks {
		if disk.Device != nil {
			errs = append(errs, disk.Device.Close())
		}
	}
	return errors.Join(errs...)
}

// Open opens one disk.
func Open(name string, o Options) (blockdev.Device, error) {
	set, err := OpenAll([]string{name}, o)
	if err != nil {
		return nil, err
	}
	return set.Disks[0].Device, set.Disks[0].Err
}

// OpenAll opens disks side by side and writes to none. A disk that is absent is
// reported in its place; any other fault fails the whole call.
func OpenAll(names []string, o Options) (*Set, error) {
	o = o.withDefaults()
	locations, err := locateAll(names, o)
	if err != nil {
		return nil, err
	}
	engine := newEngine(countLocal(names), o.Logger)
	if engine != nil {
		defer engine.release()
	}
	set := &Set{Disks: make([]Disk, len(names))}
	var opening sync.WaitGroup
	for i, location := range locations {
		opening.Go(func() {
			device, err := open(location, engine, o)
			set.Disks[i] = Disk{Name: names[i], Device: device, Err: err}
		})
	}
	opening.Wait()
	if err := set.refusal(); err != nil {
		return nil, errors.Join(err, set.Close())
	}
	return set, nil
}

func open(l location, engine *engine, o Options) (blockdev.Device, error) {
	if IsURI(l.name) {
		return openRemote(l.name, l.place, o)
	}
	return openLocal(l.name, engine, o)
}

func countLocal(names []string) (count int) {
	for _, name := range names {
		if !IsURI(name) {
			count++
		}
	}
	return count
}

func (s *Set) refusal() error {
	var errs []error
	for _, disk := range s.Disks {
		if !errors.Is(disk.Err, ErrAbsent) {
			errs = append(errs, disk.Err)
		}
	}
	return errors.Join(errs...)
}

func duplicateError(first, second string) error {
	if first == second {
		return fmt.Errorf("%s is %w; name each disk once", first, ErrDuplicate)
	}
	return fmt.Errorf("one disk is %w: %s and %s are the same storage, or one is part of the other; name each disk once",
		ErrDuplicate, first, second)
}
