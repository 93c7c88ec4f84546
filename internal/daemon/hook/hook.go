// Package hook runs the command of --on-event. Events are queued, so that a command
// that hangs or a disk that flaps never holds up the volume.
package hook

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"ssrd/internal/disk/member"
)

const (
	commandTime = time.Minute
	// outputTime is how long a command's children may keep its output open.
	outputTime     = time.Second
	maxOutputBytes = 2 << 10
	maxValueBytes  = 4 << 10
	maxWaiting     = 256
	// After burstRuns in quick succession, the command runs once in each runInterval.
	burstRuns   = 20
	runInterval = 30 * time.Second
	// closeTime is what a stopping server allows for the events that remain.
	closeTime = 10 * time.Second
)

// NoSlot is the slot of an event about the whole array, or about a cache disk.
const NoSlot = -1

// Event is something that the administrator should hear of.
type Event struct {
	Kind         string
	Slot         int
	Disk, Detail string
	Identity     member.Identity
	// Level and Headline say how the whole array is.
	Level, Headline string
}

// Command says what to run, and how.
type Command struct {
	Text        string // for /bin/sh
	Environment []string
	Start       func(*exec.Cmd) error
}

// Run runs the command for one event, and returns why it failed.
func (c Command) Run(ctx context.Context, event Event) error {
	ctx, cancel := context.WithTimeout(ctx, commandTime)
	defer cancel()
	var output firstBytes
	command := exec.CommandContext(ctx, "/bin/sh", "-c", c.Text)
	command.Env = slices.Concat(c.Environment, event.variables())
	command.Stdout, command.Stderr, command.WaitDelay = &output, &output, outputTime
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	command.Cancel = func() error { return syscall.Kill(-command.Process.Pid, syscall.SIGKILL) }
	if err := c.Start(command); err != nil {
		return err
	}
	err := command.Wait()
	switch {
	case command.ProcessState != nil && command.ProcessState.Success():
		return nil
	case errors.Is(ctx.Err(), context.DeadlineExceeded):
		err = errors.New("it took too long, and was killed")
	}
	if text := strings.TrimSpace(string(output)); text != "" {
		return fmt.Errorf("%w: %q", err, text)
	}
	return err
}

// supersedes knows a member by its slot, and a cache disk, which has none, by its name.
func (e Event) supersedes(earlier Event) bool {
	return e.Kind == earlier.Kind && e.Slot == earlier.Slot && (e.Slot != NoSlot || e.Disk == earlier.Disk)
}

func (e Event) variables() []string {
	slot := ""
	if e.Slot != NoSlot {
		slot = strconv.Itoa(e.Slot)
	}
	// A remote member's error can hold anything, and a variable cannot.
	fit := func(text string) string { return strings.ReplaceAll(text[:min(len(text), maxValueBytes)], "\x00", "") }
	return []string{
		"SSRD_EVENT=" + e.Kind, "SSRD_EVENT_SLOT=" + slot, "SSRD_EVENT_DISK=" + fit(e.Disk), "SSRD_EVENT_DETAIL=" + fit(e.Detail),
		"SSRD_EVENT_MODEL=" + fit(e.Identity.Model), "SSRD_EVENT_SERIAL=" + fit(e.Identity.Serial), "SSRD_EVENT_BY_ID=" + fit(e.Identity.ByID),
		"SSRD_EVENT_LEVEL=" + e.Level, "SSRD_EVENT_HEADLINE=" + e.Headline,
	}
}

// firstBytes keeps the start of a command's output, and drops the rest.
type firstBytes []byte

func (f *firstBytes) Write(p []byte) (int, error) {
	*f = append(*f, p[:min(len(p), maxOutputBytes-len(*f))]...)
	return len(p), nil
}

// Queue delivers events one at a time, in order.
type Queue struct {
	logger  *slog.Logger
	arrived chan struct{}

	mu      sync.Mutex
	waiting []Event
}

// NewQueue returns a queue that keeps events until Deliver.
func NewQueue(logger *slog.Logger) *Queue {
	return &Queue{logger: logger, arrived: make(chan struct{}, 1)}
}

// Add never blocks. The event takes over from a waiting one of its kind and subject, so a
// disk that flaps cannot crowd out the news of another, and its last state is told last.
func (q *Queue) Add(event Event) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.waiting = slices.DeleteFunc(q.waiting, event.supersedes)
	if len(q.waiting) == maxWaiting {
		q.logger.Warn("dropped an event, because too many wait for the command of --on-event", "event", event.Kind)
		return
	}
	q.waiting = append(q.waiting, event)
	select {
	case q.arrived <- struct{}{}:
	default:
	}
}

func (q *Queue) take() (event Event, ok bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.waiting) == 0 {
		return Event{}, false
	}
	event = q.waiting[0]
	q.waiting = slices.Delete(q.waiting, 0, 1)
	return event, true
}

// Deliver passes events to run in the background. stop allows a moment for those that remain.
func (q *Queue) Deliver(run func(context.Context, Event) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	stopping, ended := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(ended)
		q.deliver(ctx, stopping, run)
	}()
	return func() {
		defer cancel()
		close(stopping)
		select {
		case <-ended:
		case <-time.After(closeTime):
			q.logger.Warn("stopped before the command of --on-event had handled every event")
			cancel()
			select {
			case <-ended:
			case <-time.After(outputTime): // a command that waits for a paused device cannot be killed
			}
		}
	}
}

func (q *Queue) deliver(ctx context.Context, stopping <-chan struct{}, run func(context.Context, Event) error) {
	// paidUntil moves on by runInterval with each run, and may be a burst ahead of the clock.
	var paidUntil time.Time
	for isLast := false; !isLast; {
		select {
		case <-q.arrived:
		case <-stopping:
			isLast = true
		}
		for ctx.Err() == nil {
			if paidUntil.Before(time.Now()) {
				paidUntil = time.Now()
			}
			select {
			case <-time.After(time.Until(paidUntil) - (burstRuns-1)*runInterval):
			case <-stopping:
			}
			event, ok := q.take()
			if !ok {
				break
			}
			paidUntil = paidUntil.Add(runInterval)
			if err := run(ctx, event); err != nil {
				q.logger.Warn("the command of --on-event failed", "event", event.Kind, "error", err)
			}
		}
	}
}
