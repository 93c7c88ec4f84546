package server

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"sync"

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

// herald runs the command of --on-event.
type herald struct {
	settings Settings
	logger   *slog.Logger
	book     *history.Book
	events   *hook.Queue // nil without a command
	testing  sync.Mutex  // held while a test event runs

	// Set by deliver.
	monitor *monitor
	command hook.Command
}

func newHerald(settings Settings, logger *slog.Logger, book *history.Book) *herald {
	h := &herald{settings: settings, logger: logger, book: book}
	if settings.OnEvent != "" {
		h.events = hook.NewQueue(logger)
	}
	return h
}

// deliver passes on the events, also those from before, until stop.
func (h *herald) deliver(m *monitor, environment []string, start func(*exec.Cmd) error) (stop func()) {
	if h.events == nil {
		return func() {}
	}
	h.monitor = m
	h.command = hook.Command{Text: h.settings.OnEvent, Environment: append(environment, "SSRD_EVENT_ARRAY="+m.volume.Status().UUID), Start: start}
	return h.events.Deliver(h.runEventCommand)
}

func (h *herald) queueEvent(e raid.Event) {
	identity := history.Find(h.book.Disks(), e.Slot, e.Disk).Identity
	h.events.Add(hook.Event{Kind: string(e.Kind), Slot: e.Slot, Disk: e.Disk, Identity: identity, Detail: e.Detail})
}

func (h *herald) tell(p health.Problem) {
	if h.events != nil {
		h.queueEvent(raid.Event{Kind: raid.EventKind(p.Kind), Slot: p.Slot, Disk: p.Disk, Detail: p.Summary})
	}
}

// runEventCommand tells the command how the array is now, which may be later than the event.
func (h *herald) runEventCommand(ctx context.Context, event hook.Event) error {
	_, report := h.monitor.judge()
	event.Level, event.Headline = string(report.Level), report.Headline
	return h.command.Run(ctx, event)
}

// TestEvent runs the command of --on-event now, and returns why it failed.
func (h *herald) TestEvent() error {
	if h.settings.OnEvent == "" {
		return errors.New("the server has no --on-event command; set one, and restart it")
	}
	if !h.testing.TryLock() {
		return errors.New("another test event is still being handled")
	}
	defer h.testing.Unlock()
	if err := h.runEventCommand(context.Background(), hook.Event{Kind: "test", Slot: hook.NoSlot, Detail: "sent by ssrd test-event"}); err != nil {
		return fmt.Errorf("the command of --on-event failed: %w", err)
	}
	return nil
}

// openLogbook returns nil if no events are wanted, or if a server with these settings is running.
func (h *herald) openLogbook() *hook.Logbook {
	if h.settings.OnEvent == "" {
		return nil
	}
	folder, err := control.Folder()
	var logbook *hook.Logbook
	if err == nil {
		here, _ := os.Getwd() // relative names differ by it
		logbook, err = hook.OpenLogbook(folder, strings.Join(append([]string{here, h.settings.Control, h.settings.UUID}, h.namesUnlessControlled()...), "\x00"))
	}
	if err != nil && !errors.Is(err, hook.ErrRunning) {
		h.logger.Warn("no event will tell of a crash or a failed start", "error", err)
	}
	return logbook
}

// namesUnlessControlled leaves out the disks where the control socket says which array is meant, since an
// operator changes the list between starts.
func (h *herald) namesUnlessControlled() []string {
	if h.settings.Control != "" {
		return nil
	}
	return h.settings.Disks
}

// tellOfEnd runs the command for a server that ends with an error, and waits for it.
func (h *herald) tellOfEnd(logbook *hook.Logbook, served bool, cause error) {
	event := hook.Event{Kind: eventStartFailed, Slot: hook.NoSlot, Level: string(health.Critical), Headline: headlineDown, Detail: cause.Error()}
	if served {
		event.Kind = eventStopFailed
	} else if logbook.Crashed() {
		event.Detail = "The last server crashed or was killed, and the next cannot start: " + event.Detail
	}
	if !logbook.IsNews(event) {
		return
	}
	environment := append(inheritedEnvironment(), "SSRD_EVENT_ARRAY="+h.settings.UUID)
	if err := (hook.Command{Text: h.settings.OnEvent, Environment: environment, Start: (*exec.Cmd).Start}).Run(context.Background(), event); err != nil {
		h.logger.Warn("the command of --on-event failed", "event", event.Kind, "error", err)
	}
}

// tellOfCrash follows a start that has succeeded.
func (h *herald) tellOfCrash(logbook *hook.Logbook) {
	event := hook.Event{Kind: eventCrashed, Slot: hook.NoSlot, Detail: "The last server crashed or was killed. The array is served again."}
	if logbook.Crashed() && logbook.IsNews(event) {
		h.events.Add(event)
	}
	logbook.NoteServing(eventStartFailed)
}
