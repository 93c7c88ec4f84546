package server

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"

	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/health"
	"ssrd/internal/daemon/history"
	"ssrd/internal/daemon/hook"
	"ssrd/raid"
)

// The events about the server itself.
const (
	eventStartFailed = "start-failed"
	eventStopFailed  = "stop-failed"
	eventCrashed     = "server-crashed"
	// headlineDown is that of an array with no server.
	headlineDown = "DOWN"
)

func (s *server) queueEvent(e raid.Event) {
	identity := history.Find(s.book.Disks(), e.Slot, e.Disk).Identity
	s.events.Add(hook.Event{Kind: string(e.Kind), Slot: e.Slot, Disk: e.Disk, Identity: identity, Detail: e.Detail})
}

func (s *server) tell(p health.Problem) {
	if s.events != nil {
		s.queueEvent(raid.Event{Kind: raid.EventKind(p.Kind), Slot: p.Slot, Disk: p.Disk, Detail: p.Summary})
	}
}

// runEventCommand tells the command how the array is now, which may be later than the event.
func (s *server) runEventCommand(ctx context.Context, event hook.Event) error {
	facts, report := s.monitor.judge()
	event.Level, event.Headline = string(report.Level), report.Headline
	environment := append(s.childEnvironment(), "SSRD_EVENT_ARRAY="+facts.Volume.UUID)
	return hook.Command{Text: s.settings.OnEvent, Environment: environment, Start: s.guard.Start}.Run(ctx, event)
}

// TestEvent runs the command of --on-event now, and returns why it failed.
func (s *server) TestEvent() error {
	if s.settings.OnEvent == "" {
		return errors.New("the server has no --on-event command; set one, and restart it")
	}
	if !s.testing.TryLock() {
		return errors.New("another test event is still being handled")
	}
	defer s.testing.Unlock()
	if err := s.runEventCommand(context.Background(), hook.Event{Kind: "test", Slot: hook.NoSlot, Detail: "sent by ssrd test-event"}); err != nil {
		return fmt.Errorf("the command of --on-event failed: %w", err)
	}
	return nil
}

// openLogbook returns nil if no events are wanted, or if a server with these settings is running.
func (s *server) openLogbook() *hook.Logbook {
	if s.settings.OnEvent == "" {
		return nil
	}
	folder, err := control.Folder()
	var logbook *hook.Logbook
	if err == nil {
		here, _ := os.Getwd() // relative names differ by it
		logbook, err = hook.OpenLogbook(folder, strings.Join(append([]string{here, s.settings.Control, s.settings.UUID}, s.namesUnlessControlled()...), "\x00"))
	}
	if err != nil && !errors.Is(err, hook.ErrRunning) {
		s.logger.Warn("no event will tell of a crash or a failed start", "error", err)
	}
	return logbook
}

// namesUnlessControlled leaves out the disks where the control socket says which array is meant, since an
// operator changes the list between starts.
func (s *server) namesUnlessControlled() []string {
	if s.settings.Control != "" {
		return nil
	}
	return s.settings.Disks
}

// tellOfEnd runs the command for a server that ends with an error, and waits for it.
func (s *server) tellOfEnd(logbook *hook.Logbook, cause error) {
	event := hook.Event{Kind: eventStartFailed, Slot: hook.NoSlot, Level: string(health.Critical), Headline: headlineDown, Detail: cause.Error()}
	if s.served {
		event.Kind = eventStopFailed
	} else if logbook.Crashed() {
		event.Detail = "The last server crashed or was killed, and the next cannot start: " + event.Detail
	}
	if !logbook.IsNews(event) {
		return
	}
	environment := append(inheritedEnvironment(), "SSRD_EVENT_ARRAY="+s.settings.UUID)
	if err := (hook.Command{Text: s.settings.OnEvent, Environment: environment, Start: (*exec.Cmd).Start}).Run(context.Background(), event); err != nil {
		s.logger.Warn("the command of --on-event failed", "event", event.Kind, "error", err)
	}
}

// tellOfCrash follows a start that has succeeded.
func (s *server) tellOfCrash(logbook *hook.Logbook) {
	event := hook.Event{Kind: eventCrashed, Slot: hook.NoSlot, Detail: "The last server crashed or was killed. The array is served again."}
	if logbook.Crashed() && logbook.IsNews(event) {
		s.events.Add(event)
	}
	logbook.NoteServing(eventStartFailed)
}
