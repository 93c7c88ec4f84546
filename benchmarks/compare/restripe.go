package main

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"

	"ssrd/benchmarks/internal/fio"
	"ssrd/benchmarks/internal/launch"
	"ssrd/nbd"
)

const (
	// restripeDataBytes of each disk are restriped. Small as it is, that spans the model's stroke.
	restripeDataBytes = 2 << 30
	// mdDataOffsetBytes is what mdadm leaves on large disks. With it, a reshape seldom has to store its position.
	mdDataOffsetBytes = 128 << 20
)

// restriper is ssrd or md, by its functions in guest.sh.
type restriper struct{ name, prepare string }

func restripeSuite() suite {
	return suite{
		name: "restripe", title: "From four model hard disks to six", virtualTime: true,
		columns: []string{"Restripe, MB/s", "Random read, ms", "Without the restripe"},
		loads: func(b *bench) []load {
			volumeBytes := 2 * b.sized(restripeDataBytes)
			idle, busy := load{name: "Idle"}, load{name: "25 reads a second"}
			for _, c := range []restriper{
				{"ssrd", fmt.Sprint("on_ssrd --size ", volumeBytes)},
				{"md", fmt.Sprintf("md_options='--data-offset=%dK --size=%dK' on_md n2 2048; unthrottle_md %d", mdDataOffsetBytes>>10, volumeBytes/2>>10, guestSlowdown)},
			} {
				idle.contenders, busy.contenders = append(idle.contenders, c.on(b, c.whole)), append(busy.contenders, c.on(b, c.besideReads))
			}
			return []load{idle, busy}
		},
	}
}

func (c restriper) on(b *bench, measure func(*bench, *launch.Guest) ([]float64, error)) contender {
	return b.withRig(c.name, func(r *rig) ([]float64, error) {
		// Zeros would not be copied. md's data ends further on than ssrd's, whose table must be kept.
		kind := b.hardDisk(guestSlowdown)
		if kind.ForgetBytes, kind.Filler = b.sized(restripeDataBytes), 0x5a; c.name == "md" {
			kind.ForgetBytes += mdDataOffsetBytes
		}
		guest, err := r.boot(map[string]string{}, launch.ServeCommand(kind, kind.ForgetBytes+16<<20, "0 1 2 3 4 5"), c.prepare)
		if err != nil {
			return nil, err
		}
		return measure(b, guest)
	})
}

// rate runs work, and gives the speed of the restripe meanwhile.
func (c restriper) rate(guest *launch.Guest, work func() error) (megabytesPerSecond float64, err error) {
	var seconds, moved [2]float64
	look := func(i int) error {
		text, err := guest.Run(`echo "$EPOCHREALTIME $(restriped_bytes_` + c.name + `)"`)
		if err == nil {
			_, err = fmt.Sscan(strings.TrimSpace(text), &seconds[i], &moved[i])
		}
		return err
	}
	err = errors.Join(look(0), work(), look(1))
	return (moved[1] - moved[0]) / 1e6 / (seconds[1] - seconds[0]) * guestSlowdown, err
}

// whole leaves out the new space, which ssrd zeroes and md resyncs.
func (c restriper) whole(b *bench, guest *launch.Guest) ([]float64, error) {
	text, err := guest.Run(fmt.Sprintf(`began=$SECONDS; add_to_%s; await_restripe_%[1]s; echo $((SECONDS - began))`, c.name))
	if err != nil {
		return nil, err
	}
	seconds, err := strconv.ParseFloat(strings.TrimSpace(text), 64)
	return []float64{float64(2*b.sized(restripeDataBytes)) / 1e6 / seconds * guestSlowdown, math.NaN(), math.NaN()}, err
}

func (c restriper) besideReads(b *bench, guest *launch.Guest) ([]float64, error) {
	jobs := fmt.Sprintf("--filename=$(readlink /tmp/volume) %s--rw=randread --bs=4k --direct=1 --ioengine=libaio --iodepth=8 --norandommap --rate_iops=%d --size=%d",
		fio.Logged("random"), 25/guestSlowdown, 2*b.sized(restripeDataBytes))
	alone, err := b.timing(time.Second, 8*time.Second, guestSlowdown).run(guest.Fio, jobs)
	if err == nil {
		_, err = guest.Run("add_to_" + c.name)
	}
	if err != nil {
		return nil, err
	}
	var beside map[string]fio.Window
	rate, err := c.rate(guest, func() (err error) {
		beside, err = b.timing(4*time.Second, 16*time.Second, guestSlowdown).run(guest.Fio, jobs+" --randseed=2")
		return err
	})
	return []float64{rate, beside["random"].MeanMilliseconds(), alone["random"].MeanMilliseconds()}, err
}

// restripeMemorySuite gives volumes of any size the same data, on sparse files in memory.
func restripeMemorySuite() suite {
	return suite{
		name: "restripe-memory", title: "Memory for a restripe from four members to six", columns: []string{"Peak resident, MiB", "Before the restripe"},
		loads: func(b *bench) (loads []load) {
			for _, flag := range []string{"--checksums=true", "--checksums=false"} {
				loads = append(loads, load{flag, []contender{restripeOnFiles(b, "1 GiB", 1<<30, flag), restripeOnFiles(b, "1 TiB", 1<<40, flag), restripeOnFiles(b, "4 TiB", 4<<40, flag)}})
			}
			return loads
		},
	}
}

func restripeOnFiles(b *bench, name string, volumeBytes int64, flag string) contender {
	return b.withRig(name, func(r *rig) ([]float64, error) {
		disks, err := r.SparseFiles(6, b.sized(volumeBytes)+64<<20)
		if err != nil {
			return nil, err
		}
		target, err := r.SSRD(r.ssrd, disks[:4], "--raid=10", flag, fmt.Sprint("--size=", b.sized(volumeBytes)))
		if err == nil {
			err = r.writeStart(target, b.sized(512<<20))
		}
		if err != nil {
			return nil, err
		}
		before, beforeErr := target.PeakResidentBytes()
		_, err = r.command(target, "add", "--yes", disks[4], disks[5])
		after, afterErr := target.PeakResidentBytes()
		return []float64{float64(after >> 20), float64(before >> 20)}, errors.Join(err, beforeErr, afterErr)
	})
}

func (r *rig) writeStart(target *launch.Server, lengthBytes int64) error {
	client, err := nbd.Dial(r.ctx, target.URI())
	if err != nil {
		return err
	}
	data := bytes.Repeat([]byte{1}, 1<<20)
	for offset := int64(0); offset < lengthBytes && err == nil; offset += int64(len(data)) {
		err = client.Do(&nbd.Call{Command: nbd.CommandWrite, Offset: offset, Length: int64(len(data)), Buffers: [][]byte{data}})
	}
	return errors.Join(err, client.Close())
}
