package cachedisk

import (
	"cmp"
	"errors"
	"log/slog"
	"math"
	"slices"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/base/clock"
	"ssrd/internal/base/memory"
	"ssrd/internal/base/outbox"
	"ssrd/internal/cachedisk/internal/header"
	"ssrd/internal/cachedisk/internal/payload"
	"ssrd/internal/cachedisk/internal/readcache"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/internal/disk/probe"
	"ssrd/raid"
)

// indexShare of the memory that ssrd may use is the most that the read cache's index may take. What
// it cannot describe of the cache disks stays unused.
const indexShare = 16

// Open opens a volume and puts its cache disks in front of it. A refusal has written
// nothing, and wraps raid.ErrWriteLog if Salvage would get past it. The cache disks
// share the volume's Force, ReadOnly, HangTimeout, Logger and OnEvent, and its UUID finds them.
func Open(volumeConfig raid.Config, config Config) (*Cache, error) {
	s, err := admitAndOpen(volumeConfig, config, Serve, func(*admission) error { return nil })
	if err != nil {
		return nil, err
	}
	defer s.cache.outbox.Drain()
	if err := s.run(); err != nil {
		s.close()
		return nil, errors.Join(err, s.cache.volume.Close())
	}
	s.recovered = nil // it is the log's now
	return s.cache, nil
}

// admitAndOpen calls approve between the decision and the first write.
func admitAndOpen(volumeConfig raid.Config, config Config, aim Aim, approve func(*admission) error) (*start, error) {
	if err := validate(volumeConfig, config); err != nil {
		return nil, err
	}
	volumeConfig, out := withOutbox(volumeConfig)
	s := newStart(volumeConfig, config, aim)
	a := s.admission
	volumeConfig.AdmitCache = func(array [16]byte, mark raid.CacheMark) error {
		if err := a.admit(array, mark); err != nil {
			return err
		}
		return approve(a)
	}
	volume, err := raid.Open(volumeConfig)
	if err != nil {
		a.close()
		out.Drain()
		return nil, err
	}
	if config.BeforeMark != nil {
		config.BeforeMark(volume)
	}
	s.setVolume(volume, config.tapped(volume), out)
	return s, nil
}

// withOutbox sends the volume's news the same way as that of the cache disks, so that OnEvent is never called twice at once.
func withOutbox(volumeConfig raid.Config) (raid.Config, *outbox.Outbox) {
	out := outbox.New(cmp.Or(volumeConfig.Logger, slog.New(slog.DiscardHandler)))
	if volumeConfig.Logger = out.Logger; volumeConfig.OnEvent == nil {
		volumeConfig.OnEvent = func(raid.Event) {}
	}
	volumeConfig.OnEvent = outbox.Events(out, volumeConfig.OnEvent)
	return volumeConfig, out
}

// start takes admitted disks into service.
type start struct {
	*admission
	keeper *keeper
	cache  *Cache
	set    *diskSet
	memory payload.Memory
}

func newStart(volumeConfig raid.Config, config Config, aim Aim) *start {
	k := newKeeper(volumeConfig.Logger, volumeConfig.OnEvent)
	k.policy = &faultPolicy{hangTimeout: cmp.Or(volumeConfig.HangTimeout, defaultHangTimeout), onTrouble: k.wake}
	return &start{keeper: k, admission: &admission{volumeConfig: volumeConfig, config: config, aim: aim, logger: k.logger, opener: opener{
		member.Options{ReadOnly: volumeConfig.ReadOnly || aim.salvages(), Logger: k.logger}, config.OpenDisk, k.policy,
	}}}
}

func (s *start) setVolume(volume *raid.Volume, below VolumeIO, out *outbox.Outbox) {
	s.cache = &Cache{volume: volume, below: below, mode: cmp.Or(s.config.Mode, WriteThrough), admission: s.admission, disks: s.disks, policy: s.keeper.policy, outbox: out}
}

func (s *start) run() error {
	c := s.cache
	for _, d := range s.disks {
		if d.origin == overwrite.Found {
			s.logger.Warn("using a cache disk that was found unlisted; list it in --cache-disks", "disk", d.name)
		}
	}
	if c.volume.ReadOnly() {
		if s.recovered != nil {
			c.log = s.openLog(s.recovered, s.sources())
		}
		c.addReadCache(nil, &s.memory)
		c.reads.Stop()
		return nil
	}
	s.set = newDiskSet(c.volume, s.disks, s.mark)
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

func (s *start) sources() []*disk {
	return slices.DeleteFunc(slices.Clone(s.disks), func(d *disk) bool { return !d.source })
}

// beginEpoch gives the disks their headers and the members their mark, and opens the log.
func (s *start) beginEpoch() (logBytes int64, err error) {
	contents, plan := s.recovered, keptLog
	if contents == nil {
		if plan = noLog; s.config.Mode == WriteBack {
			plan = newLog
		}
		contents = writelog.NewContents(writelog.Ring{Blocks: s.newLogBytes() / payload.BlockBytes, Salt: randomUint64()})
	}
	logBytes = contents.Ring().Bytes()
	s.set.eachWritable(func(d *disk) {
		if !d.current {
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
		s.cache.log = s.openLog(contents, slices.DeleteFunc(slices.Clone(s.disks), func(d *disk) bool { return !d.current && !d.source }))
		if s.config.Mode != WriteBack {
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
		ReadOnly: s.cache.volume.ReadOnly(), OnChange: s.keeper.wake, Limits: s.config.LogLimits,
	}
	if s.set != nil {
		config.Epoch = s.set.mark.Epoch
	}
	for _, d := range holders {
		if config.Drives = append(config.Drives, d.drive); !d.current && slices.ContainsFunc(holders, isCurrent) {
			config.Excluded = append(config.Excluded, d.drive)
		}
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
		if s.aim == whileServing || !d.writable() || !counts(s.mark, h) || d.content.Kind != probe.CacheDisk || h.Epoch != s.mark.Epoch || h.SavedLines == 0 || h.LogBytes != logBytes {
			continue
		}
		if err := s.cache.reads.Load(d.drive, readcache.Saved{Lines: h.SavedLines, Sum: h.SavedSum}); err != nil {
			s.keeper.logger.Warn("a cache disk starts empty", "disk", d.name, "error", err)
		}
	}
}

func maxIndexLines() int64 {
	return min(memory.LimitBytes()/indexShare/readcache.MemoryPerLine, math.MaxInt32)
}
