package cachedisk

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"

	"golang.org/x/sys/unix"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/clock"
	"ssrd/internal/base/outbox"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/cachedisk/internal/readcache"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/member"
	"ssrd/raid"
)

// indexShare of the host's memory is the most that the read cache's index may take. What
// it cannot describe of the cache disks stays unused.
const indexShare = 16

// Open opens a volume and puts its cache disks in front of it. A refusal has written
// nothing, and wraps raid.ErrWriteLog if Config.AcceptLoss would override it. The cache disks
// share the volume's Force, ReadOnly, HangTimeout, Logger and OnEvent.
func Open(volumeConfig raid.Config, config Config) (*Cache, error) {
	if err := config.Validate(); err != nil {
		return nil, err
	}
	for _, name := range config.Disks {
		if slices.Contains(volumeConfig.Disks, name) && volumeConfig.UUID == "" || slices.Contains(volumeConfig.Spares, name) {
			return nil, fmt.Errorf("%s is %w: as a cache disk, and as a member or spare", name, member.ErrDuplicate)
		}
	}
	// The volume's news takes the same way, so that OnEvent is never called twice at once.
	out := outbox.New(cmp.Or(volumeConfig.Logger, slog.New(slog.DiscardHandler)))
	defer out.Drain()
	if volumeConfig.Logger = out.Logger; volumeConfig.OnEvent == nil {
		volumeConfig.OnEvent = func(raid.Event) {}
	}
	volumeConfig.OnEvent = outbox.Events(out, volumeConfig.OnEvent)
	k := newKeeper(volumeConfig.Logger, volumeConfig.OnEvent)
	k.policy = &faultPolicy{hangTimeout: cmp.Or(volumeConfig.HangTimeout, defaultHangTimeout), onTrouble: k.wake}
	a := &admission{config: config, force: volumeConfig.Force, opener: opener{
		member.Options{ReadOnly: volumeConfig.ReadOnly, Logger: k.logger}, config.OpenDisk, k.policy,
	}}
	volumeConfig.AdmitCache = a.admit
	volume, err := raid.Open(volumeConfig)
	if err != nil {
		a.close()
		return nil, err
	}
	if config.BeforeMark != nil {
		config.BeforeMark(volume)
	}
	s := &start{admission: a, keeper: k, cache: &Cache{volume: volume, below: volume, mode: cmp.Or(config.Mode, WriteThrough), disks: a.disks, policy: k.policy, outbox: out}}
	if config.Tap != nil {
		s.cache.below = config.Tap(volume)
	}
	if err := s.run(); err != nil {
		a.close()
		return nil, errors.Join(err, volume.Close())
	}
	return s.cache, nil
}

// start takes admitted disks into service.
type start struct {
	*admission
	keeper *keeper
	cache  *Cache
	set    *diskSet
	memory payload.Memory
}

func (s *start) run() error {
	c := s.cache
	if c.volume.ReadOnly() {
		if s.recovered != nil {
			c.log = s.openLog(s.recovered, s.currentDisks())
		}
		c.addReadCache(nil, &s.memory)
		c.reads.Stop()
		return nil
	}
	s.set = newDiskSet(c.volume, s.disks, s.mark)
	if s.mark.Log && s.recovered == nil {
		s.keeper.logger.Warn("going on without the write log; writes that only it held are lost")
	}
	if len(s.disks) == 0 {
		c.addReadCache(nil, &s.memory)
		c.reads.Stop()
		c.detached.Store(true)
		return s.set.detach()
	}
	logBytes, err := s.beginEpoch()
	if err != nil {
		return err
	}
	s.openReadCache(logBytes)
	c.keeper = s.keeper
	s.keeper.start(s.set, c.log)
	return nil
}

func (s *start) currentDisks() []*disk {
	return slices.DeleteFunc(slices.Clone(s.disks), func(d *disk) bool { return !d.current })
}

// beginEpoch gives the disks their headers and the members their mark, and opens the log.
func (s *start) beginEpoch() (logBytes int64, err error) {
	contents, plan, sources := s.recovered, keptLog, s.currentDisks()
	if contents == nil {
		if plan = noLog; s.config.Mode == WriteBack {
			plan = newLog
		}
		contents = writelog.NewContents(writelog.Ring{Blocks: s.newLogBytes() / payload.BlockBytes, Salt: randomUint64()})
	}
	logBytes = contents.Ring().Blocks * payload.BlockBytes
	s.set.eachWritable(func(d *disk) {
		if header.RoomBytes(d.sizeBytes()) < logBytes {
			d.drive.Fail(fmt.Errorf("it is too small for the write log of %s that is in use; restart once that is drained", bytesize.Format(logBytes)))
		} else if !d.current {
			d.label(s.set.id)
		}
	})
	if plan == keptLog {
		s.set.eachWritable(func(d *disk) { contents.CopyTo(d.drive) })
	}
	err = s.set.advance(plan, func(d *disk, h *header.Header) {
		*h = header.Header{Array: s.array, Sequence: d.found.Sequence, LogBytes: logBytes, Salt: contents.Ring().Salt, Tail: contents.Tail, Durable: contents.Head}
	})
	if err != nil && !errors.Is(err, errNoCopy) {
		return 0, err
	}
	if s.set.mark.Log {
		// A disk that has failed since it was read may still have the only good copy of a block.
		holders := slices.DeleteFunc(slices.Clone(s.disks), func(d *disk) bool { return !d.current && (plan != keptLog || !slices.Contains(sources, d)) })
		s.cache.log = s.openLog(contents, holders)
		for _, d := range holders {
			if !d.current {
				s.cache.log.Exclude(d.drive)
			}
		}
		if s.config.Mode != WriteBack || s.config.AcceptLoss {
			s.cache.log.Retire()
		}
	}
	return logBytes, nil
}

// newLogBytes keeps the room for a log while a disk is away, so that the other stays warm.
func (s *start) newLogBytes() int64 {
	smallestBytes := int64(math.MaxInt64)
	for _, d := range s.disks {
		if d.writable() {
			smallestBytes = min(smallestBytes, d.sizeBytes())
		}
	}
	if s.config.Mode != WriteBack || smallestBytes == math.MaxInt64 {
		return 0
	}
	return cmp.Or(s.config.LogBytes, max(header.DefaultLogBytes(smallestBytes), header.MinLogBytes))
}

func (s *start) openLog(contents *writelog.Contents, holders []*disk) *writelog.Log {
	config := writelog.Config{
		Volume: s.cache.below, Contents: contents, Memory: &s.memory, Clock: clock.Real(),
		ReadOnly: s.cache.volume.ReadOnly(), AcceptLoss: s.config.AcceptLoss, OnChange: s.keeper.wake, Limits: s.config.LogLimits,
	}
	if s.set != nil {
		config.Epoch = s.set.mark.Epoch
	}
	for _, d := range holders {
		config.Drives = append(config.Drives, d.drive)
	}
	log := writelog.New(config)
	s.cache.policy.copies.set(log, holders)
	for _, d := range holders {
		go s.opener.awaitReturns(d.name, d.drive, contents.Ring().Salt)
	}
	return log
}

func (s *start) openReadCache(logBytes int64) {
	var disks []readcache.Disk
	for _, d := range s.disks {
		if d.writable() {
			area := header.ReadAreaOf(d.sizeBytes(), logBytes)
			if maxLines := maxIndexLines() / int64(len(s.disks)); area.Lines > maxLines {
				s.keeper.logger.Warn("memory is too short to index all of a cache disk", "disk", d.name, "usable", bytesize.Format(maxLines*header.LineBytes))
				area.Lines = maxLines
			}
			disks = append(disks, readcache.Disk{Drive: d.drive, ReadArea: area})
		}
	}
	s.cache.addReadCache(disks, &s.memory)
	for _, d := range s.disks {
		// Only a clean stop leaves a saved index in a header of the epoch that the members have.
		h := d.found
		if !d.writable() || !s.counts(h) || h.Epoch != s.mark.Epoch || h.SavedLines == 0 || h.LogBytes != logBytes || s.config.AcceptLoss {
			continue
		}
		if err := s.cache.reads.Load(d.drive, readcache.Saved{Lines: h.SavedLines, Sum: h.SavedSum}); err != nil {
			s.keeper.logger.Warn("a cache disk starts empty", "disk", d.name, "error", err)
		}
	}
}

func maxIndexLines() int64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return math.MaxInt32
	}
	return min(int64(info.Totalram)*int64(info.Unit)/indexShare/readcache.MemoryPerLine, math.MaxInt32)
}
