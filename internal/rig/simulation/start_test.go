package simulation

import (
	"slices"

	"ssrd/array"
	"ssrd/internal/cachedisk"
	"ssrd/internal/rig/testdisk"
	"ssrd/raid"
)

var (
	degradedStarts = situation("degraded starts")
	refusedStarts  = situation("refused starts")
	uncachedStarts = situation("starts without the cache disks")
)

// launch is how the array is started.
type launch struct {
	// mode is empty for a start that names no cache disks.
	mode cachedisk.Mode
	// direct leaves out the array, whose memory cache takes most repeated reads and keeps reads
	// away from changes in flight.
	direct   bool
	readOnly bool
	// salvage, unless nil, is run in place of a start.
	salvage *logCommand
}

func (l launch) uncached() bool { return l.mode == "" }

func (w *world) anyLaunch() launch {
	if !w.cached {
		return launch{}
	}
	l := launch{mode: cachedisk.WriteBack, direct: w.oneIn(2)}
	l.readOnly = w.config.SizeBytes == 0 && (w.oneIn(40) || w.copies.mayExist && w.oneIn(8))
	if w.oneIn(5) {
		l.mode = cachedisk.WriteThrough
	}
	if w.lastMode != "" && w.oneIn(2) {
		l.mode = w.lastMode // or the read cache would seldom start warm
	}
	if w.lastMode = l.mode; w.oneIn(10) {
		l.mode, l.direct = "", false
	}
	return l
}

// startAnyhow starts with some disks absent. It may follow the advice of a refusal for the cache disks.
func (w *world) startAnyhow(faultOdds int) {
	w.changeCacheDisks()
	for _, d := range w.disks {
		if !w.soundMembers && w.oneIn(8) && (!w.cached || w.oneIn(2)) {
			w.logf("%s is absent", d.name)
			w.setAbsent(d, true)
		}
	}
	l := w.anyLaunch()
	if w.start(l, w.oneIn(5), faultOdds); w.cached && !w.oneIn(6) && w.followCacheAdvice(w.refusal, w.oneIn(6), faultOdds) {
		w.start(l, false, faultOdds)
	}
}

// start opens the array. If it is to be interrupted, it may not get that far.
func (w *world) start(l launch, interrupted bool, faultOdds int) {
	w.process = process{launch: l, startedAt: w.now, cacheOpenedAt: w.now, lagging: map[*testdisk.Op]moment{}}
	w.starts++
	w.refusal, w.foundLog = nil, w.copies.mayExist
	for _, d := range w.allDisks {
		if d.weight = pick(w.random, 1, 4, 16); d.cache != nil && l.uncached() {
			w.setAbsent(d, true)
		}
	}
	attached, changes := w.copies.attached, w.diskChanges()
	w.open()
	if interrupted {
		// A start reads much and writes little, and its writes are best worth a cut.
		for early := w.oneIn(4); !early && w.calls > 0 && !w.wrote && w.advance(false); {
		}
		w.await(pick(w.random, 15, 40, 40*w.members), 10*faultOdds)
	} else if w.await(1<<14, 10*faultOdds); w.calls > 0 {
		w.finish()
	}
	if w.refusal != nil {
		w.tally[refusedStarts]++
		if !w.isRefusedForCacheDisks(changes) {
			w.checkRefusal(changes)
		}
	}
	if w.cached && l.salvage == nil && (w.refusal == nil || w.diskChanges() != changes) {
		w.noteLogAtStart()
	}
	w.tally.count(uncachedStarts, w.serving() && l.uncached() && attached)
	w.tally.count(degradedStarts, w.serving() &&
		slices.ContainsFunc(w.status.Members, func(m raid.MemberStatus) bool { return m.State == raid.MemberMissing }))
}

func (w *world) diskChanges() (total uint64) {
	for _, d := range w.allDisks {
		total += d.Changes()
	}
	return total
}

func (w *world) open() {
	config, cacheConfig, options, l := w.config, w.cacheConfig(), newCacheOptions(w.random), w.launch
	config.Disks, config.ReadOnly = slices.Clone(config.Disks), l.readOnly
	if config.SizeBytes == 0 { // so the array exists
		w.random.Shuffle(len(config.Disks), func(i, j int) { config.Disks[i], config.Disks[j] = config.Disks[j], config.Disks[i] })
	}
	w.logf("start %v %v, mode %q, direct %v, read-only %v, salvage %v", config.Disks, cacheConfig.Disks, l.mode, l.direct, l.readOnly, l.salvage != nil)
	checkMark := w.admitMark(&config)
	var opened openedArray
	w.call(func() (err error) {
		switch {
		case l.salvage != nil:
			return w.salvageLog(config, cacheConfig)
		case w.cached && w.changesLive:
			cacheConfig.BeforeMark = w.beforeMark
			opened, err = openWithSwitch(l, config, cacheConfig, options)
		case l.uncached():
			var v *raid.Volume
			if v, err = raid.Open(config); err == nil {
				opened.array, err = array.NewOn(v, w.tap(v), options)
			}
		default:
			opened, err = openWithCache(l, config, cacheConfig, options)
		}
		return err
	}, func(err error) {
		w.logf("started: %v", err)
		if checkMark(err); l.salvage != nil {
			w.noteSalvaged(err)
		}
		if w.cache, w.cacheSwitch, w.array, w.refusal = opened.cache, opened.live, opened.array, err; err != nil {
			w.volume = nil
		}
	})
}

// openedArray has the layers that a launch asks for.
type openedArray struct {
	cache cacheLayer
	live  *cachedisk.Switch
	array *array.Array
}

func openWithCache(l launch, config raid.Config, cacheConfig cachedisk.Config, options array.Options) (o openedArray, err error) {
	c, err := cachedisk.Open(config, cacheConfig)
	if err != nil {
		return o, err
	}
	if o.cache = c; !l.direct {
		o.array, err = array.NewOn(c.Volume(), c, options)
	}
	return o, err
}

func openWithSwitch(l launch, config raid.Config, cacheConfig cachedisk.Config, options array.Options) (o openedArray, err error) {
	if o.live, err = cachedisk.OpenSwitch(config, cacheConfig); err != nil {
		return o, err
	}
	if !l.uncached() {
		o.cache = o.live
	}
	if !l.direct {
		o.array, err = array.NewOn(o.live.Volume(), o.live, options)
	}
	return o, err
}

func (w *world) cacheConfig() cachedisk.Config {
	config := cachedisk.Config{
		Mode: w.mode, LogBytes: w.logBytes, LogLimits: w.logLimits,
		OpenDisk: w.openDisk, Tap: func(v *raid.Volume) cachedisk.VolumeIO { return w.tap(v) },
	}
	for _, d := range w.copies.listed {
		if !w.uncached() {
			config.Disks = append(config.Disks, d.name)
		}
	}
	if config.Unmirrored = len(config.Disks) == 1 && w.mode == cachedisk.WriteBack; w.oneIn(4) {
		slices.Reverse(config.Disks)
	}
	return config
}
