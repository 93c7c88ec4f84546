package server

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/daemon/hook"
	"ssrd/internal/daemon/statusview"
	"ssrd/raid"
)

const watchInterval = time.Second

func isUnderSystemd() bool { return os.Getenv("NOTIFY_SOCKET") != "" }

// notify sends systemd a change of state, which may be empty, and the line that
// `systemctl status` shows.
func (s *server) notify(state, statusLine string) {
	if _, err := daemon.SdNotify(false, state+"\nSTATUS="+printable.Text(statusLine)); err != nil {
		s.logger.Warn("cannot notify systemd", "error", err)
	}
}

// statusLine reads like "degraded: RAID 10, 1.0 GiB; slot 1 missing".
func (s *server) statusLine() string {
	status := s.array.Volume().Status()
	parts := []string{fmt.Sprintf("%s: %v, %s", status.State, status.Level, bytesize.Format(status.SizeBytes))}
	for _, m := range status.Members {
		switch {
		case m.State != raid.MemberActive:
			parts = append(parts, fmt.Sprintf("slot %d %s", m.Slot, m.State))
		case m.Worn:
			parts = append(parts, fmt.Sprintf("slot %d worn", m.Slot))
		case m.Slow:
			parts = append(parts, fmt.Sprintf("slot %d slow", m.Slot))
		}
	}
	if status.LostBytes > 0 {
		parts = append(parts, bytesize.Format(status.LostBytes)+" lost")
	}
	for _, task := range status.Tasks {
		if task.State == raid.TaskRunning && task.TotalBytes > 0 {
			parts = append(parts, fmt.Sprintf("%s %.0f%%", task.Kind, 100*float64(task.DoneBytes)/float64(task.TotalBytes)))
		}
	}
	return strings.Join(append(parts, statusview.CacheDiskSummary(s.cacheDiskStatus())...), "; ")
}

// watchVolume says that the server is ready. Then it keeps systemd's status line and
// the device's record of its disks up to date, until stop.
func (s *server) watchVolume() (stop func()) {
	shown := s.statusLine()
	s.notify(daemon.SdNotifyReady, shown)
	if !isUnderSystemd() && s.device == nil {
		return func() {}
	}
	ctx, cancel := context.WithCancel(context.Background())
	go func() {
		for ticks := time.Tick(watchInterval); ; {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
			}
			if line := s.statusLine(); line != shown {
				shown = line
				s.notify("", line)
			}
			s.recordDisks()
		}
	}()
	return cancel
}

func (s *server) recordDisks() {
	if s.device != nil {
		s.device.SetDisks(disksInService(s.array.Volume().Status()))
	}
}

func (s *server) queueEvent(e raid.Event) {
	s.events.Add(hook.Event{Kind: string(e.Kind), Slot: e.Slot, Disk: e.Disk, Detail: e.Detail})
}

// reportAbsentMembers covers a disk that died while the host was off.
func (s *server) reportAbsentMembers() {
	for _, m := range s.array.Volume().Status().Members {
		if isOut(m) {
			detail := "the array started without it: " + cmp.Or(m.Problem, string(m.State))
			s.queueEvent(raid.Event{Kind: raid.EventMemberFailed, Slot: m.Slot, Disk: m.Path, Detail: detail})
		}
	}
}

func isOut(m raid.MemberStatus) bool {
	return m.State == raid.MemberMissing || m.State == raid.MemberFailed
}

func (s *server) eventCommand() hook.Command {
	environment := append(s.childEnvironment(), "SSRD_EVENT_ARRAY="+s.array.Volume().Status().UUID)
	return hook.Command{Text: s.settings.OnEvent, Environment: environment, Start: s.guard.Start}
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
	event := hook.Event{Kind: "test", Slot: hook.NoSlot, Detail: "sent by ssrd test-event"}
	if err := s.eventCommand().Run(context.Background(), event); err != nil {
		return fmt.Errorf("the command of --on-event failed: %w", err)
	}
	return nil
}
