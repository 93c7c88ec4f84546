package hook

import (
	"context"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/rig/bubble"
)

func shell(text string) Command {
	return Command{Text: text, Environment: os.Environ(), Start: (*exec.Cmd).Start}
}

func TestDetailsAreNeverShellText(t *testing.T) {
	t.Chdir(t.TempDir())
	event := Event{Kind: "member-failed", Slot: 2, Disk: "$(touch run); 'x'", Detail: "a\x00b\n`touch run`"}
	command := shell(`printf '%s|' "$SSRD_EVENT" "$SSRD_EVENT_SLOT" "$SSRD_EVENT_DISK" "$SSRD_EVENT_DETAIL" >seen`)
	if err := command.Run(t.Context(), event); err != nil {
		t.Fatal(err)
	}
	if seen, _ := os.ReadFile("seen"); string(seen) != "member-failed|2|$(touch run); 'x'|ab\n`touch run`|" {
		t.Errorf("the command saw %q", seen)
	}
	if _, err := os.Stat("run"); err == nil {
		t.Error("a detail was run")
	}
}

func TestAFailureQuotesTheStartOfTheOutput(t *testing.T) {
	err := shell("echo no mailer >&2; yes | head -c 1000000; exit 3").Run(t.Context(), Event{})
	if err == nil || !strings.Contains(err.Error(), `exit status 3: "no mailer`) || len(err.Error()) > 2*maxOutputBytes {
		t.Errorf("got %.200v", err)
	}
}

func TestAnInterruptedCommandTakesItsChildrenWithIt(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	result := make(chan error)
	go func() { result <- shell(`sleep 3600 >"$SSRD_EVENT_DISK" & wait`).Run(ctx, Event{Disk: pipe}) }()
	child, err := os.Open(pipe)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = child.Close() }()
	cancel()
	if <-result == nil {
		t.Error("a killed command succeeded")
	}
	// The pipe ends when the child has.
	_ = child.SetReadDeadline(time.Now().Add(time.Minute))
	if _, err := io.ReadAll(child); err != nil {
		t.Error(err)
	}
}

func TestAFlappingDiskIsPacedAndHidesNothing(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		var seen []Event
		q := NewQueue(slog.New(slog.DiscardHandler))
		stop := q.Deliver(func(_ context.Context, e Event) error { seen = append(seen, e); return nil })
		other := Event{Kind: "member-failed", Slot: 1}
		for second := range 3600 {
			q.Add(Event{Kind: []string{"member-returned", "member-failed"}[second%2]})
			if second == 1800 {
				q.Add(other)
			}
			time.Sleep(time.Second)
		}
		stop()
		if most := burstRuns + int(time.Hour/runInterval) + 2; len(seen) > most || len(seen) < most-3 {
			t.Errorf("%d runs in an hour, want about %d", len(seen), most)
		}
		if !slices.Contains(seen, other) || seen[len(seen)-1] != (Event{Kind: "member-failed"}) {
			t.Errorf("the other disk's failure or the last state is missing from %v", seen)
		}
	})
}

func TestTheFailureOfOneCacheDiskDoesNotHideTheOthers(t *testing.T) {
	q := NewQueue(slog.New(slog.DiscardHandler))
	first, second := Event{Kind: "cache-disk-failed", Slot: NoSlot, Disk: "x"}, Event{Kind: "cache-disk-failed", Slot: NoSlot, Disk: "y"}
	for _, event := range []Event{first, second, second} {
		q.Add(event)
	}
	if !slices.Equal(q.waiting, []Event{first, second}) {
		t.Errorf("waiting: %v", q.waiting)
	}
}

func TestAHungCommandHoldsUpNeitherEventsNorTheStop(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		q := NewQueue(slog.New(slog.DiscardHandler))
		stop := q.Deliver(func(ctx context.Context, _ Event) error { <-ctx.Done(); return ctx.Err() })
		began := time.Now()
		for slot := range 10 * maxWaiting {
			q.Add(Event{Slot: slot})
			synctest.Wait()
		}
		if stop(); time.Since(began) != closeTime || len(q.waiting) != maxWaiting {
			t.Errorf("took %v, and kept %d events", time.Since(began), len(q.waiting))
		}
	})
}
