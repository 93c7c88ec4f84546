package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/internal/launch"
)

const dataBytes = 1 << 30

// fileServer is a contender that serves files on this machine's file system.
type fileServer struct {
	name string
	// data names its files, which are written once and shared with others of that name.
	data    string
	checked bool // it must have checksums for all of its data
	start   func(r *rig, path string) (*launch.Server, error)
}

func (r *rig) serveFiles(binary, path, level string, args ...string) (*launch.Server, error) {
	disks := []string{path + ".0", path + ".1", path + ".2", path + ".3"}
	return r.SSRD(binary, disks, append([]string{"--raid", level, "--size", fmt.Sprint(r.sized(dataBytes))}, args...)...)
}

// plainServer is ssrd without checksums, which its peers lack too.
func (b *bench) plainServer(name, binary, level string, args ...string) fileServer {
	data := "raid" + level
	if binary != b.ssrd {
		data += "-baseline"
	}
	return fileServer{name: name, data: data, start: func(r *rig, path string) (*launch.Server, error) {
		return r.serveFiles(binary, path, level, append(r.withoutChecksums(binary), args...)...)
	}}
}

// besideBaseline is the binary under test, and then the baseline if there is one.
func (b *bench) besideBaseline(suffix, level string, args ...string) []fileServer {
	servers := []fileServer{b.plainServer("ssrd"+suffix, b.ssrd, level, args...)}
	if b.baseline != "" {
		servers = append(servers, b.plainServer("baseline"+suffix, b.baseline, level, args...))
	}
	return servers
}

func checkedServer(name, cache string) fileServer {
	return fileServer{name: name, data: "checked", checked: true, start: func(r *rig, path string) (*launch.Server, error) {
		return r.serveFiles(r.ssrd, path, "10", "--checksums=true", "--cache", cache)
	}}
}

func nbdkitFile() fileServer {
	return fileServer{"nbdkit file", "plain", false, func(r *rig, path string) (*launch.Server, error) { return r.NBDKit("file", path) }}
}

func qemuNBD() fileServer {
	return fileServer{"qemu-nbd", "plain", false, func(r *rig, path string) (*launch.Server, error) {
		return r.Start([]string{"qemu-nbd", "--persistent", "--shared=4", "--format=raw", "--cache=none", "--aio=io_uring"}, "--socket", path)
	}}
}

type fileLoad struct {
	name, job string
	warm      bool // all the data is read once first
	servers   []fileServer
}

func fastSuite() suite {
	return fileSuite("fast", "Reads from a fast disk", func(b *bench) []fileLoad {
		cached := append(b.besideBaseline("", "10", "--cache", "1536M"), nbdkitFile())
		// The cache is a thirty-second of the data.
		uncached := append(b.besideBaseline("", "10", "--cache", "32M"), qemuNBD())
		all := slices.Concat(uncached, []fileServer{
			b.plainServer("ssrd none", b.ssrd, "10", "--cache", "32M", "--prefetch", "none"),
			b.plainServer("ssrd base", b.ssrd, "10", "--cache", "32M", "--prefetch", "base"),
		})
		return []fileLoad{
			{"Cached 4K random, depth 1", "--rw=randread --bs=4k --iodepth=1", true, cached},
			{"Cached 4K random, depth 2", "--rw=randread --bs=4k --iodepth=2", true, cached},
			{"Cached 4K random, depth 4", "--rw=randread --bs=4k --iodepth=4", true, cached},
			{"Cached 4K random, depth 32", "--rw=randread --bs=4k --iodepth=32", true, cached},
			{"Cached 1M sequential, depth 8", "--rw=read --bs=1m --iodepth=8", true, cached},
			{"Uncached 4K random, depth 32", "--rw=randread --bs=4k --iodepth=32", false, all},
			{"Uncached 4K random, depth 1", "--rw=randread --bs=4k --iodepth=1", false, uncached},
			{"Uncached 4K sequential, depth 1", "--rw=read --bs=4k --iodepth=1", false, all},
			{"Uncached 1M sequential, depth 8", "--rw=read --bs=1m --iodepth=8", false, all},
		}
	})
}

func writeSuite() suite {
	return fileSuite("writes", "Writes to a fast disk", func(b *bench) []fileLoad {
		servers := slices.Concat(b.besideBaseline(" RAID 0", "0", "--cache", "32M"), []fileServer{qemuNBD()}, b.besideBaseline(" RAID 10", "10", "--cache", "32M"))
		return []fileLoad{
			{"4K random writes, depth 32", "--rw=randwrite --bs=4k --iodepth=32", false, servers},
			{"1M sequential writes, depth 8", "--rw=write --bs=1m --iodepth=8", false, servers},
			{"4K random, 70% reads, depth 32", "--rw=randrw --rwmixread=70 --bs=4k --iodepth=32", false, servers},
		}
	})
}

func fileSuite(name, title string, fileLoads func(*bench) []fileLoad) suite {
	return suite{
		name: name, title: title,
		columns: []string{"Requests a second", "Server CPU a request, µs"},
		loads: func(b *bench) (loads []load) {
			for _, l := range fileLoads(b) {
				next := load{name: l.name}
				for _, s := range l.servers {
					next.contenders = append(next.contenders, b.withRig(s.name, func(r *rig) ([]float64, error) { return l.measure(r, s) }))
				}
				loads = append(loads, next)
			}
			return loads
		},
	}
}

func (l fileLoad) measure(r *rig, s fileServer) ([]float64, error) {
	target, err := s.startWithData(r)
	if err == nil && s.checked {
		err = r.awaitCover(target)
	}
	if err != nil {
		return nil, err
	}
	if l.warm {
		if _, err := target.Fio("--name=warm --rw=read --bs=1m --iodepth=8"); err != nil {
			return nil, err
		}
	}
	var result fio.Result
	cpu, err := target.CPUDuring(func() (err error) {
		result, err = target.Fio(fio.For(r.lasting(4*time.Second)) + "--name=load --norandommap " + l.job)
		return err
	})
	if err != nil {
		return nil, err
	}
	read, write := result.Read, result.Write
	return []float64{read.PerSecond + write.PerSecond, microseconds(cpu) / (read.Requests + write.Requests)}, nil
}

func (s fileServer) startWithData(r *rig) (*launch.Server, error) {
	path := filepath.Join(r.scratch, s.data)
	if _, err := os.Stat(path); err == nil {
		return s.start(r, path)
	}
	if err := launch.MakeSparse(path, r.sized(dataBytes)); err != nil {
		return nil, err
	}
	target, err := s.start(r, path)
	if err == nil {
		_, err = target.Fio("--name=fill --rw=write --bs=1m --iodepth=8 --refill_buffers --end_fsync=1")
	}
	return target, err
}
