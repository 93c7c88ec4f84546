package server

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"ssrd/array"
	"ssrd/internal/cachedisk"
	"ssrd/internal/daemon/attach"
	"ssrd/internal/daemon/control"
	"ssrd/internal/daemon/export"
	"ssrd/internal/daemon/history"
	"ssrd/internal/daemon/logging"
	"ssrd/internal/daemon/metrics"
	"ssrd/internal/study/record"
	"ssrd/nbd"
)

// drainTime is for clients' requests. The unit's TimeoutStopSec adds room for the write log and the last flush.
const drainTime = time.Minute

type server struct {
	settings Settings
	version  string
	logger   *slog.Logger
	cleanups []func()
	book     history.Book
	growing  sync.Mutex // held by passOnSize
	*herald

	// Set by readSettings.
	diskSettings
	options array.Options

	// Set by prepare.
	export          nbd.ServerConfig
	endpoints       []endpoint
	controlListener net.Listener
	metricsListener net.Listener     // nil without --metrics
	recorder        *record.Recorder // nil without --record
	guard           *attach.Guard    // nil without --attach

	// Set by openStorage.
	array   *array.Array
	storage *cachedisk.Switch

	// Set by openArray.
	*changer
	*manager
	monitor     *monitor
	stopMonitor func()

	// Set by start.
	backend     *meteredBackend
	nbd         *nbd.Server
	device      *attach.Device // nil without --attach
	started     time.Time
	served      bool
	stopHelpers []func()
	failures    chan error
}

// Run serves until ctx ends or the command of --run does, and returns that
// command's exit status. The banner goes to output, and logs to errorOutput.
func Run(ctx context.Context, settings Settings, version string, output, errorOutput io.Writer) (exitStatus int, err error) {
	s := &server{settings: settings, version: version}
	attach.Retire(keptBySystemd())
	if logging.IsJournal(errorOutput) {
		errorOutput = logging.WithPriorities(errorOutput)
	}
	log := logging.NewQueue(errorOutput)
	defer log.Close()
	if s.logger, err = logging.New(log, settings.LogFormat, settings.LogLevel); err != nil {
		return 0, err
	}
	s.herald = newHerald(settings, s.logger, &s.book)
	logbook := s.openLogbook()
	if logbook != nil {
		defer logbook.Close()
	}
	defer func() {
		if err != nil {
			s.notify("", err.Error())
		}
		if s.cleanUp(); err != nil && logbook != nil {
			s.tellOfEnd(logbook, s.served, err)
		}
	}()
	if err := s.readSettings(); err != nil {
		return 0, err
	}
	if isUnderSystemd() && isBooting() {
		s.awaitDisks(ctx)
	}
	if err := s.openArray(); err != nil {
		return 0, err
	}
	if err = s.start(); err == nil && ctx.Err() == nil {
		if logbook != nil {
			s.tellOfCrash(logbook)
		}
		exitStatus, err = s.serve(ctx, output)
	} else if err == nil && settings.Run != "" {
		err = errors.New("stopped before the command of --run began")
	}
	return exitStatus, errors.Join(err, s.stop())
}

func (s *server) atExit(cleanup func()) { s.cleanups = append(s.cleanups, cleanup) }

func (s *server) cleanUp() {
	for _, cleanup := range slices.Backward(s.cleanups) {
		cleanup()
	}
}

func (s *server) readSettings() (err error) {
	if s.volumeConfig, err = s.settings.volumeConfig(); err != nil {
		return err
	}
	if s.cacheConfig, err = s.settings.cacheDiskConfig(); err != nil {
		return err
	}
	s.noteListed(s.logger)
	s.options, err = s.settings.arrayOptions()
	return err
}

func (s *server) openArray() error {
	if err := s.prepare(); err != nil {
		return err
	}
	if err := s.openStorage(); err != nil {
		return err
	}
	volume := s.array.Volume()
	notes := openNotes(volume, &s.book, s.recalled, s.logger)
	s.monitor = &monitor{volume: volume, storage: s.storage, book: &s.book, notes: notes, logger: s.logger, listedSpares: s.volumeConfig.Spares}
	s.changer = &changer{
		storage: s.storage, notes: notes, monitor: s.monitor, listed: s.diskSettings.listed, logger: s.logger,
		cacheBytes: s.options.CacheBytes, checkNotOwnVolume: s.checkNotOwnVolume,
	}
	s.manager = &manager{volume: volume, monitor: s.monitor, isCacheDisk: s.IsCacheDisk, checkNotOwnVolume: s.checkNotOwnVolume, recordDisks: s.recordDisks}
	s.stopMonitor = s.monitor.start(s.tell)
	s.atExit(s.deliver(s.monitor, s.childEnvironment(), s.guard.Start))
	return nil
}

func (s *server) start() (err error) {
	volume := s.array.Volume()
	s.started = time.Now()
	s.export.Name, s.export.Logger = s.settings.Name, s.logger
	s.export.SizeBytes, s.export.ReadOnly = s.array.RefreshSize(), volume.ReadOnly()
	s.export.NoTrim = !volume.CanTrim()
	s.backend = &meteredBackend{Backend: export.New(s.array, s.storage.Extents, s.recorder)}
	var collector *metrics.Collector
	if s.export.Observe = s.backend.observe; s.metricsListener != nil {
		collector = metrics.New(s.Status)
		s.export.Observe = func(command nbd.Command, lengthBytes int64, latency time.Duration, err error) {
			s.backend.observe(command, lengthBytes, latency, err)
			collector.Observe(command, lengthBytes, latency, err)
		}
	}
	if s.nbd, err = nbd.NewServer(s.backend, s.export); err != nil {
		return err
	}
	if s.settings.Attach != "" {
		if err := s.attachDevice(); err != nil {
			return err
		}
	}
	s.served = true
	s.failures = make(chan error, len(s.endpoints))
	for _, e := range s.endpoints {
		go func() { s.failures <- fmt.Errorf("listening on %s: %w", e.Addr(), s.nbd.Serve(e.Listener)) }()
	}
	s.serveHTTP(s.controlListener, control.NewHandler(s))
	if collector != nil {
		s.serveHTTP(s.metricsListener, collector.Handler())
	}
	return nil
}

func (s *server) serve(ctx context.Context, output io.Writer) (exitStatus int, err error) {
	// With --run, the standard output is the command's.
	if s.settings.Run == "" {
		banner := logging.NewQueue(output) // a full pipe must not hold up a stop
		s.atExit(banner.Close)
		s.printBanner(banner)
	}
	defer s.watchVolume()()
	tending, stopTending := context.WithCancel(ctx)
	defer stopTending()
	go s.tendCacheDisks(tending)
	go s.followSize(tending)
	if s.settings.untilUnmounted {
		s.awaitUnmount(ctx)
		return 0, nil
	}
	if s.settings.Run != "" {
		return s.runCommand(ctx)
	}
	var onlyClientGone <-chan struct{}
	if len(s.endpoints) == 0 {
		onlyClientGone = s.device.Gone()
	}
	select {
	case <-ctx.Done():
	case <-onlyClientGone:
	case err = <-s.failures:
	}
	return 0, err
}

// stop releases the kernel device first, which needs its requests answered.
func (s *server) stop() error {
	s.notify(daemon.SdNotifyStopping, "")
	ctx, cancel := context.WithTimeout(context.Background(), drainTime)
	defer cancel()
	var releaseErr error
	var paused bool
	if s.device != nil {
		s.recordDisks()
		var patience time.Duration
		if s.settings.untilUnmounted {
			patience = closingTime
		}
		if paused, releaseErr = s.device.Release(ctx, patience); paused && !s.settings.untilUnmounted {
			s.logger.Warn("the device is still in use, so its I/O waits up to an hour for the next `ssrd serve --attach`",
				"device", s.device.Path(), "to_give_up", "nbd-client -d "+s.device.Path())
		}
	}
	if s.nbd != nil && s.nbd.Shutdown(ctx) != nil {
		s.logger.Warn("cut off clients whose requests did not finish", "waited", drainTime)
	}
	for _, stop := range s.stopHelpers {
		stop()
	}
	s.stopMonitor()
	if err := s.array.Close(); err != nil {
		if paused {
			s.logger.Error("failing the device's I/O instead, so that its users hear of the loss; unmount it and run fsck", "device", s.device.Path())
			releaseErr = errors.Join(releaseErr, s.device.Abandon())
		}
		return errors.Join(releaseErr, fmt.Errorf("the last writes may not be on the disks: %w", err))
	}
	return releaseErr
}

// Status joins the reports of all the parts.
func (s *server) Status() control.Status {
	facts, report := s.monitor.judge()
	status := control.Status{
		Status: facts.Volume, Stats: s.array.Stats(), CacheDisks: facts.Cache, Health: report, Disks: facts.Disks, Activity: s.backend.totals(),
		Server: control.ServerStatus{
			Version: s.version, UptimeSeconds: time.Since(s.started).Seconds(), URIs: []string{}, Clients: s.nbd.Stats(),
		},
	}
	for _, e := range s.endpoints {
		status.Server.URIs = append(status.Server.URIs, e.uri(s.settings.Name))
	}
	if s.device != nil {
		status.Server.Device = s.device.Path()
	}
	return status
}
