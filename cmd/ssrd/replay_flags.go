package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"ssrd/array"
	"ssrd/internal/base/bytesize"
	"ssrd/internal/cachedisk"
	"ssrd/internal/study/diskmodel"
	"ssrd/internal/study/replay"
	"ssrd/internal/study/trace"
	"ssrd/raid"
)

type replayFlags struct {
	traceFlags

	policies, caches       []string
	cacheDisks, cacheModes []string
	prefetchCache          bytesize.Flag
	trackingEntries        int
	prefetchSize           string
	modelPath              string
	diskModel, level       string
	members                int
	chunk                  bytesize.Flag
	htmlPath               string
	modelFlags             *pflag.FlagSet // those that mean nothing with --uri
	readsOnly, json        bool
	warmUp                 shareFlag
	speed                  float64
	depth                  int
	uri                    string
	destroyServerData      bool
}

// shareFlag is written as 70% or 0.7.
type shareFlag float64

func (f *shareFlag) Set(text string) error {
	number, percent := strings.CutSuffix(strings.TrimSpace(text), "%")
	share, err := strconv.ParseFloat(number, 64)
	if percent {
		share /= 100
	}
	if inRange := 0 <= share && share < 1; err != nil || !inRange {
		return fmt.Errorf("%q is not a share below 100%%: write it like 70%% or 0.7", text)
	}
	*f = shareFlag(share)
	return nil
}

func (f *shareFlag) String() string { return strconv.FormatFloat(float64(*f), 'g', -1, 64) }

func (*shareFlag) Type() string { return "share" }

func (f *replayFlags) register(flags *pflag.FlagSet) {
	model := pflag.NewFlagSet("model", pflag.ContinueOnError)
	f.modelFlags, f.chunk = model, 512<<10
	model.StringSliceVar(&f.policies, "compare", []string{"none", "base", "ssr"}, "prefetch `policies` to compare, each as for serve --prefetch")
	model.StringSliceVar(&f.caches, "cache", []string{"256M"}, "cache `sizes` to compare")
	model.StringSliceVar(&f.cacheDisks, "cache-disks", nil, "`sizes` of one or two model SSDs; each setting is played without and with them")
	model.StringSliceVar(&f.cacheModes, "cache-mode", []string{string(cachedisk.WriteThrough)}, "`modes` of the cache disks to compare: writethrough, writeback")
	model.Var(&f.prefetchCache, "prefetch-cache", "fix the prefetch cache's part of the cache")
	model.IntVar(&f.trackingEntries, "tracking-entries", 0, "addresses in the tracking cache, if not as for serve")
	model.StringVar(&f.prefetchSize, "prefetch-size", "auto", "how far to read ahead: auto, request, or a `size`")
	model.StringVar(&f.modelPath, "model", "", "`file` from ssrd train, for the lstm policy")
	model.StringVar(&f.diskModel, "disk-model", "hdd", "`kind` of disk: nearline, desktop, hdd, ssd, network, cheetah9lp, instant, or a file from ssrd measure --save")
	model.StringVar(&f.level, "raid", "10", "RAID `level`: 0 or 10")
	model.IntVar(&f.members, "members", 4, "number of disks")
	model.Var(&f.chunk, "chunk", "stripe unit")
	model.StringVar(&f.htmlPath, "html", "", "also write a page with plots to this `file`")
	flags.AddFlagSet(model)

	flags.BoolVar(&f.readsOnly, "reads-only", false, "leave out writes, trims and flushes")
	flags.Var(&f.warmUp, "warm-up", "play this share of the reads first without scoring them, as in 70%")
	flags.Float64Var(&f.speed, "speed", 1, "play this many times as fast as the trace was recorded")
	flags.IntVar(&f.depth, "depth", 0, "ignore the trace's times, and keep this many requests in flight")
	flags.BoolVar(&f.json, "json", false, "print the results as JSON")
	flags.StringVar(&f.uri, "uri", "", "send the reads to the live NBD server at this `URI`, instead of modelling one")
	flags.BoolVar(&f.destroyServerData, "destroy-data-with-writes", false, "with --uri, send the writes and trims too; this destroys the server's data")
	f.traceFlags.register(flags)
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		if name == "prefetch" { // as serve spells it
			return "compare"
		}
		return pflag.NormalizedName(name)
	})
}

func (f *replayFlags) check(flags *pflag.FlagSet) (err error) {
	switch inRange := 1e-6 <= f.speed && f.speed <= 1e9; {
	case !inRange:
		return fmt.Errorf("--speed %v is out of range: use a positive factor, such as 0.5 or 10", f.speed)
	case f.depth < 0 || f.depth > replay.MaxInFlight:
		return fmt.Errorf("--depth %d is out of range: use 1 to %d", f.depth, replay.MaxInFlight)
	case f.depth > 0 && flags.Changed("speed"):
		return errors.New("--depth ignores the trace's times, which --speed changes: give one of them")
	case f.destroyServerData && (f.uri == "" || f.readsOnly):
		return errors.New("--destroy-data-with-writes needs --uri, and no --reads-only")
	case f.uri == "" && flags.Changed("uri"):
		return errors.New("--uri is empty: give one such as nbd://localhost")
	case len(f.cacheDisks) == 0 && (flags.Changed("cache-disks") || flags.Changed("cache-mode")):
		return errors.New("give the sizes of the model SSDs, as in --cache-disks 256G,256G")
	case f.htmlPath != "" && holdsOtherThanAPage(f.htmlPath):
		return fmt.Errorf("--html would overwrite %q, which is not a page: name another file", f.htmlPath)
	}
	f.modelFlags.VisitAll(func(flag *pflag.Flag) {
		if flag.Changed && f.uri != "" {
			err = fmt.Errorf("--%s is for a modelled array, and --uri for a live one: give one of them", flag.Name)
		}
	})
	return err
}

// holdsOtherThanAPage catches a trace or a member that is named by mistake.
func holdsOtherThanAPage(path string) bool {
	info, err := os.Stat(path)
	if err != nil || info.Size() == 0 {
		return err == nil && info.Mode().Type() == os.ModeDevice
	}
	file, err := os.Open(path)
	if err != nil {
		return true
	}
	defer func() { _ = file.Close() }()
	head := make([]byte, 512)
	n, _ := file.Read(head)
	return !strings.HasPrefix(http.DetectContentType(head[:n]), "text/html")
}

// configs returns one checked configuration for each cache size, policy and use of the cache disks.
func (f *replayFlags) configs() (configs []replay.Config, err error) {
	config := replay.Config{Members: f.members, ChunkBytes: int64(f.chunk), Array: array.Options{
		PrefetchCacheBytes: int64(f.prefetchCache), TrackingEntries: f.trackingEntries, ModelPath: f.modelPath,
	}}
	if config.Level, err = raid.ParseLevel(f.level); err != nil {
		return nil, err
	}
	if config.Disk, err = findDiskModel(f.diskModel); err != nil {
		return nil, err
	}
	if config.Array.PrefetchSize, err = parseReplayPrefetchSize(f.prefetchSize); err != nil {
		return nil, err
	}
	cacheDisks, err := f.cacheDiskChoices(config.Disk)
	if err != nil {
		return nil, err
	}
	for _, cache := range f.caches {
		if config.Array.CacheBytes, err = bytesize.Parse(cache); err != nil {
			return nil, fmt.Errorf("--cache: %w", err)
		}
		for _, policy := range f.policies {
			config.Array.Prefetch = strings.ToLower(strings.Join(strings.Fields(policy), ""))
			for _, config.CacheDisks = range cacheDisks {
				configs = append(configs, config)
			}
		}
	}
	return configs, f.checkConfigs(configs)
}

// findDiskModel prefers a built-in model to a file of its name.
func findDiskModel(name string) (diskmodel.Model, error) {
	model, err := diskmodel.Lookup(name)
	if err == nil {
		return model, nil
	}
	if _, statErr := os.Stat(name); errors.Is(statErr, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w, or a file from `ssrd measure --save`", err)
	}
	return diskmodel.Load(name)
}

// cacheDiskChoices returns no cache disks, and then those of --cache-disks in each mode.
func (f *replayFlags) cacheDiskChoices(member diskmodel.Model) ([]replay.CacheDisks, error) {
	choices := []replay.CacheDisks{{}}
	switch {
	case len(f.cacheDisks) == 0:
		return choices, nil
	case len(f.cacheDisks) > 2:
		return nil, fmt.Errorf("--cache-disks has %d sizes: give one for each SSD, and at most two", len(f.cacheDisks))
	case len(f.cacheModes) == 0:
		return nil, errors.New("--cache-mode is empty: use writethrough, writeback or both")
	case member == diskmodel.Instant():
		return nil, errors.New("--cache-disks cannot speed up instant disks: choose another --disk-model")
	}
	var sizes []int64
	for _, text := range f.cacheDisks {
		size, err := bytesize.Parse(text)
		if err != nil {
			return nil, fmt.Errorf("--cache-disks takes the sizes of model SSDs here: %w", err)
		}
		sizes = append(sizes, size)
	}
	for _, text := range f.cacheModes {
		mode, err := cachedisk.ParseMode(strings.TrimSpace(text))
		if err != nil {
			return nil, fmt.Errorf("--cache-mode: %w", err)
		}
		choices = append(choices, replay.CacheDisks{SizesBytes: sizes, Mode: cmp.Or(mode, cachedisk.WriteThrough)})
	}
	return choices, nil
}

func (f *replayFlags) checkConfigs(configs []replay.Config) error {
	if len(configs) == 0 {
		return errors.New("--compare and --cache each need a value, as in --compare none,ssr --cache 64M")
	}
	modelUsed := false
	for _, config := range configs {
		// The array would take these for its defaults.
		if config.Array.Prefetch == "" || config.Array.CacheBytes == 0 {
			return errors.New("--compare has an empty policy, or --cache a size of zero")
		}
		if err := config.Validate(); err != nil {
			return err
		}
		modelUsed = modelUsed || strings.Contains(config.Array.Prefetch, "lstm")
	}
	if f.modelPath != "" && !modelUsed {
		return errors.New("--model is for the lstm policy: add lstm to --compare")
	}
	return nil
}

func parseReplayPrefetchSize(text string) (int64, error) {
	switch strings.ToLower(text) {
	case "auto":
		return 0, nil
	case "request":
		return array.PrefetchSizeRequest, nil
	}
	if size, err := bytesize.Parse(text); err == nil && size > 0 {
		return size, nil
	}
	return 0, fmt.Errorf("--prefetch-size %q: use auto, request, or a size such as 256K", text)
}

func (f *replayFlags) openTrace(cmd *cobra.Command, path string) (*trace.Reader, error) {
	reader, err := f.open(cmd, path)
	if err == nil && reader.Summary().Reads == 0 {
		fmt.Fprintln(cmd.ErrOrStderr(), "warning: the trace has no reads, so there is nothing to prefetch")
	}
	return reader, err
}

func (f *replayFlags) workload(stderr io.Writer, summary trace.Summary) replay.Workload {
	workload := replay.Workload{
		ReadsOnly: f.readsOnly, Speed: f.speed, Depth: f.depth,
		WarmUpReads: int64(float64(f.warmUp) * float64(summary.Reads)),
	}
	if !summary.Timed && f.depth == 0 {
		fmt.Fprintln(stderr, "note: each request starts when the one before has finished (--depth)")
		workload.Depth = 1
	}
	return workload
}
