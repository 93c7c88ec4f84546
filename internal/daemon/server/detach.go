package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"ssrd/internal/daemon/attach"
	"ssrd/internal/daemon/unixsocket"
)

const (
	// unmountTime is what systemd allows each unit for stopping.
	unmountTime = 90 * time.Second
	// closingTime is for those who only look at the device, as LVM does during a shutdown.
	closingTime = 20 * time.Second
	detachPoll  = 250 * time.Millisecond
)

// Detach is for a host that shuts down. If the service with these settings has left its
// device waiting, or does so when it stops, Detach serves that device until its file
// systems are unmounted and its volumes removed, and disconnects it. Otherwise every unmount and sync would hang.
func Detach(ctx context.Context, settings Settings, version string, errorOutput io.Writer) error {
	device := awaitAbandoned(ctx, settings.Control)
	if device == "" {
		return nil
	}
	settings.Attach, settings.untilUnmounted = device, true
	settings.Listen, settings.Socket, settings.Run, settings.Metrics, settings.Record, settings.CPUProfile = "", "", "", "", "", ""
	settings.SocketGroup = ""
	_, err := Run(ctx, settings, version, io.Discard, errorOutput)
	if err != nil {
		err = fmt.Errorf("cannot serve %s, so what is not yet written to it is lost: %w", device, err)
	}
	if device = awaitAbandoned(ctx, settings.Control); device != "" {
		err = errors.Join(err, attach.Disconnect(device))
	}
	return err
}

// awaitAbandoned returns a service's device once no server runs or starts for it. It
// returns nothing if there is no such device, or no longer.
func awaitAbandoned(ctx context.Context, controlPath string) (device string) {
	for ; ctx.Err() == nil; time.Sleep(detachPoll) {
		device, serverRuns := attach.FindOwned(controlPath)
		if device == "" || !serverRuns && !isListening(ctx, controlPath) {
			return device
		}
	}
	return ""
}

func isListening(ctx context.Context, path string) bool {
	conn, err := unixsocket.Dial(ctx, path)
	if err == nil {
		_ = conn.Close()
	}
	return err == nil
}

func (s *server) awaitUnmount(ctx context.Context) {
	s.logger.Info("serving a device that was left waiting, until it is unmounted", "device", s.device.Path(), "limit", unmountTime)
	ctx, cancel := context.WithTimeout(ctx, unmountTime)
	defer cancel()
	for ctx.Err() == nil && (s.device.IsMounted() || !s.device.Dismantle(ctx)) {
		time.Sleep(detachPoll)
	}
}
