package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"ssrd/benchmarks/internal/launch"
)

const dataBytes = 1 << 30

// fileServer is a contender that serves files on this machine's file system.
type fileServer struct {
	name string
	// data names its files, which are written once and shared with others of that name.
	data  string
	start func(r *rig, path string) (*launch.Server, error)
}

func ssrdOn(name, level string, args ...string) fileServer {
	return fileServer{name, "raid" + level, func(r *rig, path string) (*launch.Server, error) {
		disks := []string{path + ".0", path + ".1", path + ".2", path + ".3"}
		return r.SSRD(r.ssrd, disks, append([]string{"--raid", level, "--size", fmt.Sprint(r.sized(dataBytes))}, args...)...)
	}}
}

func nbdkitFile() fileServer {
	return fileServer{"nbdkit file", "plain", func(r *rig, path string) (*launch.Server, error) { return r.NBDKit("file", path) }}
}

func qemuNBD() fileServer {
	return fileServer{"qemu-nbd", "plain", func(r *rig, path string) (*launch.Server, error) {
		return r.Start([]string{"qemu-nbd", "--persistent", "--shared=4", "--format=raw", "--cache=none", "--aio=io_uring"}, "--socket", path)
	}}
}

type fileLoad struct {
	name, job string
	warm      bool // all the data is read once first
	servers   []fileServer
}

func fastSuite() suite {
	cached := []fileServer{ssrdOn("ssrd", "10", "--cache", "1536M"), nbdkitFile()}
	// The cache is a thirty-second of the data.
	uncached := []fileServer{
		ssrdOn("ssrd", "10", "--cache", "32M"), qemuNBD(),
		ssrdOn("ssrd none", "10", "--cache", "32M", "--prefetch", "none"),
		ssrdOn("ssrd base", "10", "--cache", "32M", "--prefetch", "base"),
	}
	return fileSuite("fast", "Reads from a fast disk", []fileLoad{
		{"Cached 4K random, depth 32", "--rw=randread --bs=4k --iodepth=32", true, cached},
		{"Cached 1M sequential, depth 8", "--rw=read --bs=1m --iodepth=8", true, cached},
		{"Uncached 4K random, depth 32", "--rw=randread --bs=4k --iodepth=32", false, uncached},
		{"Uncached 4K random, depth 1", "--rw=randread --bs=4k --iodepth=1", false, uncached[:2]},
		{"Uncached 4K sequential, depth 1", "--rw=read --bs=4k --iodepth=1", false, uncached},
		{"Uncached 1M sequential, depth 8", "--rw=read --bs=1m --iodepth=8", false, uncached},
	})
}

func writeSuite() suite {
	servers := []fileServer{ssrdOn("ssrd RAID 0", "0", "--cache", "32M"), qemuNBD(), ssrdOn("ssrd RAID 10", "10", "--cache", "32M")}
	return fileSuite("writes", "Writes to a fast disk", []fileLoad{
		{"4K random writes, depth 32", "--rw=randwrite --bs=4k --iodepth=32", false, servers},
		{"1M sequential writes, depth 8", "--rw=write --bs=1m --iodepth=8", false, servers},
		{"4K random, 70% reads, depth 32", "--rw=randrw --rwmixread=70 --bs=4k --iodepth=32", false, servers},
	})
}

func fileSuite(name, title string, fileLoads []fileLoad) suite {
	return suite{
		name: name, title: title,
		columns: []string{"Requests a second", "Server CPU a request, µs"},
		loads: func(b *bench) (loads []load) {
			for _, l := range fileLoads {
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
	if err != nil {
		return nil, err
	}
	if l.warm {
		if _, err := r.fio(target, "--name=warm --rw=read --bs=1m --iodepth=8"); err != nil {
			return nil, err
		}
	}
	var groups []fioGroup
	cpu, err := target.CPUDuring(func() (err error) {
		groups, err = r.fio(target, timed(0, r.lasting(4*time.Second))+"--name=load --norandommap "+l.job)
		return err
	})
	if err != nil {
		return nil, err
	}
	read, write := groups[0].Read, groups[0].Write
	return []float64{read.IOPS + write.IOPS, microseconds(cpu) / (read.Requests + write.Requests)}, nil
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
		_, err = r.fio(target, "--name=fill --rw=write --bs=1m --iodepth=8 --refill_buffers --end_fsync=1")
	}
	return target, err
}
