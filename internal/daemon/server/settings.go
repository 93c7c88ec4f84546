package server

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"ssrd/array"
	"ssrd/internal/base/bytesize"
	"ssrd/internal/daemon/config"
	"ssrd/raid"
)

// Settings are the flags of `ssrd serve`, which describe them.
type Settings struct {
	Level, UUID                            string
	Disks, Spares                          config.List
	Size, Chunk, RebuildRate               bytesize.Flag
	AssumeClean, Force, Degraded, ReadOnly bool
	Checksums                              bool
	MemberTimeout                          time.Duration

	Cache, PrefetchCache          bytesize.Flag
	TrackingEntries               int
	Prefetch, PrefetchSize, Model string

	CacheDisks      config.List
	CacheMode       string
	CacheUnmirrored bool

	SocketGroup                       string
	Listen, Socket, Attach, Run, Name string
	TLSCert, TLSKey, TLSAuthority     string
	Insecure                          bool

	Control, Metrics, Record, CPUProfile string
	LogFormat, LogLevel, OnEvent         string

	// ForceTyped is set if Force came from the command line, not from a file or a variable.
	ForceTyped bool

	untilUnmounted bool // set by Detach
}

// UsesDefaultListen is true when the settings give clients no other way in.
func (s Settings) UsesDefaultListen() bool {
	return s.Listen == "" && s.Socket == "" && s.Attach == "" && s.Run == ""
}

func (s Settings) volumeConfig() (raid.Config, error) {
	c := raid.Config{
		UUID: s.UUID, NoChecksums: !s.Checksums,
		Disks: s.Disks, Spares: s.Spares, SizeBytes: int64(s.Size), ChunkBytes: int64(s.Chunk),
		AssumeClean: s.AssumeClean, Force: s.Force, Degraded: s.Degraded, ReadOnly: s.ReadOnly,
		HangTimeout: s.MemberTimeout, RebuildBytesPerSecond: int64(s.RebuildRate),
	}
	var err error
	switch {
	case len(s.Disks) == 0 && s.UUID == "":
		err = errors.New("no disks were given; try: ssrd serve --raid 10 --disks a.img,b.img --size 1G")
	case s.MemberTimeout <= 0:
		err = fmt.Errorf("--member-timeout must be above zero, not %s", s.MemberTimeout)
	case s.Level != "":
		c.Level, err = raid.ParseLevel(s.Level)
	}
	return c, err
}

func (s Settings) arrayOptions() (array.Options, error) {
	o := array.Options{
		CacheBytes: int64(s.Cache), PrefetchCacheBytes: int64(s.PrefetchCache),
		TrackingEntries: s.TrackingEntries, Prefetch: s.Prefetch, ModelPath: s.Model,
	}
	// The library takes zero for "the default", which is not what a user means by it.
	switch {
	case s.Cache == 0:
		return o, errors.New("--cache cannot be 0; for no read-ahead use --prefetch none")
	case s.TrackingEntries <= 0:
		return o, errors.New("--tracking-entries must be 1 or more")
	case s.Model != "" && !strings.Contains(strings.ToLower(s.Prefetch), "lstm"):
		return o, errors.New("--model is only for the lstm prefetcher; add --prefetch ssr+lstm, or leave it out")
	}
	switch strings.ToLower(s.PrefetchSize) {
	case "auto":
	case "request":
		o.PrefetchSize = array.PrefetchSizeRequest
	default:
		var err error
		if o.PrefetchSize, err = bytesize.Parse(s.PrefetchSize); err != nil || o.PrefetchSize == 0 {
			return o, fmt.Errorf("--prefetch-size %q must be auto, request, or a size such as 1M", s.PrefetchSize)
		}
	}
	return o, o.Validate()
}
