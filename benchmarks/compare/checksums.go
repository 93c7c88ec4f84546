package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"time"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/internal/launch"
	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/study/diskmodel"
	"ssrd/nbd"
)

// coverTime is how long a server may take to load its checksums.
const coverTime = 2 * time.Minute

// status is the part of `ssrd status --json` that benchmarks use.
type status struct {
	State     string `json:"state"`
	SizeBytes int64  `json:"size_bytes"`
	Checksums struct {
		CoveredBytes int64 `json:"covered_bytes"`
	} `json:"checksums"`
	Members []struct {
		WrittenBytes int64 `json:"written_bytes"`
	} `json:"members"`
}

// command runs one of ssrd's commands on a server.
func (r *rig) command(target *launch.Server, args ...string) ([]byte, error) {
	var complaints bytes.Buffer
	command := exec.CommandContext(r.ctx, r.ssrd, append(args, "--control", target.Control)...)
	command.Stderr = &complaints
	output, err := command.Output()
	if err != nil {
		err = fmt.Errorf("ssrd %s: %w: %s", args[0], err, &complaints)
	}
	return output, err
}

func (r *rig) status(target *launch.Server) (s status, err error) {
	// The exit status also tells an array's health, so only missing output is a failure.
	output, err := r.command(target, "status", "--json")
	if len(output) == 0 {
		return s, err
	}
	return s, json.Unmarshal(output, &s)
}

func (b *bench) hasChecksums(binary string) bool {
	help, _ := exec.CommandContext(b.ctx, binary, "serve", "--help").Output() // a binary that fails is reported when it is started
	return bytes.Contains(help, []byte("--checksums"))
}

// withoutChecksums are the flags that turn a binary's checksums off.
func (b *bench) withoutChecksums(binary string) []string {
	if b.hasChecksums(binary) {
		return []string{"--checksums=false"}
	}
	return nil
}

// serveZeros serves a new RAID 10 on model disks. Blocks that were never written are not
// verified, so with checksums the volume is first zeroed, on disks that take no time.
func (r *rig) serveZeros(binary string, kinds []modeldisk.Kind, diskBytes int64, checksums bool, args ...string) (*launch.Server, error) {
	files, err := r.SparseFiles(len(kinds), diskBytes)
	if err != nil {
		return nil, err
	}
	args = append(args, "--raid", "10")
	if checksums {
		err = r.zeroVolume(binary, files)
	} else {
		args = append(args, r.withoutChecksums(binary)...)
	}
	if err != nil {
		return nil, err
	}
	disks, err := r.ServeDisks(kinds, files)
	if err != nil {
		return nil, err
	}
	target, err := r.SSRD(binary, disks, args...)
	if err == nil && checksums {
		err = r.awaitCover(target)
	}
	return target, err
}

func (r *rig) zeroVolume(binary string, files []string) error {
	disks, err := r.ServeDisks(slices.Repeat([]modeldisk.Kind{{Model: diskmodel.Instant()}}, len(files)), files)
	if err != nil {
		return err
	}
	target, err := r.SSRD(binary, disks, "--raid", "10")
	if err != nil {
		return err
	}
	defer target.Stop()
	return r.zeroAll(target)
}

func (r *rig) zeroAll(target *launch.Server) error {
	client, err := nbd.Dial(r.ctx, target.URI())
	if err != nil {
		return err
	}
	const stepBytes = 1 << 30
	for offset, size := int64(0), client.Info().SizeBytes; offset < size && err == nil; offset += stepBytes {
		err = client.Do(&nbd.Call{Command: nbd.CommandWriteZeroes, NoHole: true, Offset: offset, Length: min(stepBytes, size-offset)})
	}
	return errors.Join(err, client.Close())
}

// awaitCover returns once every block of the volume is verified when it is read.
func (r *rig) awaitCover(target *launch.Server) error {
	for deadline := time.Now().Add(coverTime); ; time.Sleep(100 * time.Millisecond) {
		s, err := r.status(target)
		if err != nil || s.Checksums.CoveredBytes == s.SizeBytes {
			return err
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("after %v, checksums cover %d of %d bytes", coverTime, s.Checksums.CoveredBytes, s.SizeBytes)
		}
	}
}

// slowChecksumSuite spreads its loads over 2 TiB, so that the tables do not fit in memory.
// One server does all four, since it takes long to prepare.
func slowChecksumSuite() suite {
	jobs := []string{
		"--rw=read --bs=64k --numjobs=8 --size=12% --offset_increment=12% --offset_align=1m",
		"--rw=randread --bs=4k --iodepth=8 --norandommap",
		"--rw=write --bs=1m --iodepth=8",
		"--rw=randwrite --bs=4k --iodepth=8 --norandommap", // last, since it leaves the disks' write caches full for a minute
	}
	on := func(b *bench, name string, checksums bool) contender {
		return b.withRig(name, func(r *rig) ([]float64, error) {
			if !r.hasChecksums(r.ssrd) {
				return nil, errors.New("this ssrd has no --checksums")
			}
			target, err := r.serveZeros(r.ssrd, slices.Repeat([]modeldisk.Kind{b.hardDisk(1)}, 4), b.sized(1<<40), checksums, "--cache", "512M")
			var windows []fio.Window
			for _, job := range jobs {
				var got map[string]fio.Window
				if err == nil {
					got, err = b.timing(2*time.Second, 8*time.Second, 1).run(target.Fio, fio.Logged("load")+job)
				}
				if err != nil {
					return nil, err
				}
				windows = append(windows, got["load"])
			}
			return []float64{windows[0].MegabytesPerSecond(), windows[1].PerSecond(), windows[2].MegabytesPerSecond(), windows[3].PerSecond()}, nil
		})
	}
	return suite{
		name: "checksums-slow", title: "Checksums on RAID 10 of 2 TiB, on four model hard disks",
		columns: []string{"8 streams, MB/s", "Random reads a second", "Sequential writes, MB/s", "Random writes a second"},
		loads: func(b *bench) []load {
			return []load{{"Hard disks", []contender{on(b, "checksums", true), on(b, "without", false)}}}
		},
	}
}

func fastChecksumSuite() suite {
	return fileSuite("checksums-fast", "Checksums on a fast disk", func(b *bench) []fileLoad {
		pair := func(cache string) []fileServer {
			return []fileServer{checkedServer("checksums", cache), b.plainServer("without", b.ssrd, "10", "--cache", cache)}
		}
		return []fileLoad{
			{"Cached 4K random, depth 32", "--rw=randread --bs=4k --iodepth=32", true, pair("1536M")},
			{"Uncached 4K random, depth 32", "--rw=randread --bs=4k --iodepth=32", false, pair("32M")},
			{"Uncached 1M sequential, depth 8", "--rw=read --bs=1m --iodepth=8", false, pair("32M")},
			{"4K random writes, depth 32", "--rw=randwrite --bs=4k --iodepth=32", false, pair("32M")},
			{"1M sequential writes, depth 8", "--rw=write --bs=1m --iodepth=8", false, pair("32M")},
		}
	})
}
