package main

import (
	"context"
	"fmt"
	"os"
	"runtime"
	"strings"
	"time"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/internal/launch"
)

func hostContenders(binary, baseline string) []contender {
	contenders := []contender{onHost("cache disks", binary, true), onHost("without", binary, false), bareSSD()}
	if baseline != "" {
		contenders = append(contenders, onHost("baseline", baseline, false))
	}
	return contenders
}

// hostVolume is ssrd on a Unix socket, in real time.
type hostVolume struct {
	group          *launch.Group
	binary         string
	members, flags []string
	server         *launch.Server
	uri            string
}

func onHost(name, binary string, cached bool) contender {
	return contender{name: name, cached: cached, loads: []loadKind{writeLoad, syncLoad, readLoad, streamLoad}, with: func(ctx context.Context, s setting, measure func(volume) error) error {
		return launch.With(ctx, func(g *launch.Group) (err error) {
			v := &hostVolume{group: g, binary: binary, flags: []string{"--raid=10", fmt.Sprint("--cache=", s.memoryCacheBytes)}}
			if v.members, err = g.ModelDisks(s.hardDisk(), 4, s.sized(hardDiskBytes)); err != nil {
				return err
			}
			if cached {
				ssds, err := g.ModelDisks(s.ssd(), 2, s.sized(ssdBytes))
				if err != nil {
					return err
				}
				v.flags = append(v.flags, "--cache-disks="+strings.Join(ssds, ","), "--cache-mode=writeback")
			}
			if err := v.start(); err != nil {
				return err
			}
			if err := measure(v); err != nil {
				return err
			}
			v.server.Kill() // A clean stop would drain the log first.
			return nil
		})
	}}
}

func (v *hostVolume) start() (err error) {
	if v.server, err = v.group.SSRD(v.binary, v.members, v.flags...); err == nil {
		v.uri = v.server.URI()
	}
	return err
}

// bareSSD shows what the model itself allows.
func bareSSD() contender {
	return contender{name: "one SSD alone", loads: []loadKind{syncLoad}, with: func(ctx context.Context, s setting, measure func(volume) error) error {
		return launch.With(ctx, func(g *launch.Group) error {
			uris, err := g.ModelDisks(s.ssd(), 1, s.sized(2*hardDiskBytes))
			if err != nil {
				return err
			}
			return measure(&hostVolume{group: g, uri: uris[0]})
		})
	}}
}

func (v *hostVolume) restart() error {
	v.server.Stop()
	return v.start()
}

func (v *hostVolume) fio(jobs string) (map[string]fio.Log, error) {
	idleBefore, began := idleTime(), time.Now()
	result, err := v.group.Fio(v.uri, jobs)
	idleShare := (idleTime() - idleBefore).Seconds() / time.Since(began).Seconds() / float64(runtime.NumCPU())
	fmt.Fprintf(os.Stderr, "the processors were %.0f%% busy\n", 100*(1-idleShare))
	return result.Logs, err
}

// idleTime is added up over the processors, since the boot.
func idleTime() time.Duration {
	var upSeconds, idleSeconds float64
	text, _ := os.ReadFile("/proc/uptime") // It only serves a remark.
	_, _ = fmt.Sscan(string(text), &upSeconds, &idleSeconds)
	return time.Duration(idleSeconds * float64(time.Second))
}
