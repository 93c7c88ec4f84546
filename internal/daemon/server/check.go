package server

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/printable"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/attach"
	"ssrd/internal/daemon/logging"
	"ssrd/raid"
)

// Check finds what Run would refuse, and says what it would do. It writes nothing, and
// takes no lock or address, because the server that it is to replace may hold them.
func Check(settings Settings, output, errorOutput io.Writer) (err error) {
	s := &server{settings: settings}
	if s.logger, err = logging.New(errorOutput, settings.LogFormat, settings.LogLevel); err != nil {
		return err
	}
	if err := inTurn(s.readSettings, s.checkSettings, s.checkAddresses, s.checkPaths, s.checkSocketGroup, s.checkEventCommand); err != nil {
		return err
	}
	s.recallAhead()
	s.volumeConfig.Logger = s.logger
	preview, plan, err := cachedisk.Check(s.volumeConfig, s.cacheConfig, cachedisk.Serve)
	if err == nil && settings.Attach != "" {
		err = attach.Preview(settings.Attach, s.describeDisks)
	}
	if err != nil {
		return err
	}
	if !preview.Exists {
		fmt.Fprintf(output, "A start would create a new %v array on %s.\n", s.volumeConfig.Level, printable.Text(strings.Join(settings.Disks, ", ")))
		writeEffects(output, preview.Effects)
		writeCachePlan(output, plan, nil)
		return nil
	}
	status := preview.Status
	fmt.Fprintf(output, "A start would serve the array %s: %v, %s.\n", status.UUID, status.Level, bytesize.Format(status.SizeBytes))
	writeMembers(output, status)
	writeEffects(output, preview.Effects)
	writeCachePlan(output, plan, status.CacheMark)
	return nil
}

func writeEffects(output io.Writer, effects []raid.Effect) {
	for _, effect := range effects {
		fmt.Fprintf(output, "  %s\n", printable.Text(effect.String()))
	}
}

func (s *server) checkAddresses() error {
	if s.settings.Listen != "" {
		if _, err := s.clientAddress(s.settings.Listen); err != nil {
			return err
		}
	}
	if s.settings.Metrics != "" {
		if _, err := resolveTCP(s.settings.Metrics, ""); err != nil {
			return fmt.Errorf("--metrics: %w", err)
		}
	}
	return nil
}

func (s *server) checkPaths() error {
	isSocket := func(info fs.FileInfo) bool { return info.Mode().Type() == fs.ModeSocket }
	return errors.Join(
		checkPath("--socket", s.settings.Socket, isSocket),
		checkPath("--control", s.settings.Control, isSocket),
		checkPath("--record", s.settings.Record, func(info fs.FileInfo) bool { return info.Size() == 0 }),
		checkPath("--cpu-profile", s.settings.CPUProfile, func(fs.FileInfo) bool { return false }))
}

// checkPath is for a file that a start makes, or takes over if it is reusable.
func checkPath(flag, path string, isReusable func(fs.FileInfo) bool) error {
	if path == "" {
		return nil
	}
	if info, err := os.Lstat(path); err == nil && isReusable(info) {
		return nil
	} else if err == nil {
		return fmt.Errorf("%s: %s exists, and would not be overwritten; choose another path", flag, path)
	}
	if err := unix.Access(filepath.Dir(path), unix.W_OK); err != nil {
		return fmt.Errorf("%s: cannot make %s: %w; choose a folder that exists and that you can write to", flag, path, err)
	}
	return nil
}

// checkEventCommand has the shell parse the command without running it.
func (s *server) checkEventCommand() error {
	if s.settings.OnEvent == "" {
		return nil
	}
	if complaint, err := exec.Command("/bin/sh", "-n", "-c", s.settings.OnEvent).CombinedOutput(); err != nil {
		return fmt.Errorf("--on-event is not a shell command (%w): %s", err, strings.TrimSpace(string(complaint)))
	}
	return nil
}
