package server

import (
	"context"
	"fmt"
	"os"
	"strings"

	"github.com/coreos/go-systemd/v22/daemon"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/daemon/statusview"
	"ssrd/raid"
)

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
	facts, report := s.monitor.judge()
	status := facts.Volume
	parts := []string{fmt.Sprintf("%s: %v, %s", strings.ToLower(report.Headline), status.Level, bytesize.Format(status.SizeBytes))}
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
	return strings.Join(append(parts, statusview.CacheDiskSummary(facts.Cache)...), "; ")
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
	go every(ctx, lookInterval, func() {
		if line := s.statusLine(); line != shown {
			shown = line
			s.notify("", line)
		}
		s.recordDisks()
	})
	return cancel
}

func (s *server) recordDisks() {
	if s.device != nil {
		s.device.SetDisks(disksInService(s.array.Volume().Status()))
	}
}
