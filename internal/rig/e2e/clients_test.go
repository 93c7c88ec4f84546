package e2e

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
)

const fio = `fio --ioengine=nbd --uri="$uri" --thread --verify=crc32c --verify_fatal=1 --verify_state_save=0 --group_reporting `

func TestFioVerifies(t *testing.T) {
	for name, flags := range map[string]string{
		"raid10":          fourNewDisks,
		"raid0":           "--raid 0 --disks a.img,b.img,c.img --size 32M --chunk 4K",
		"tiny cache":      fourNewDisks + " --cache 64K",
		"many predictors": fourNewDisks + " --cache 4M --prefetch ssr+flashy+stride+markov",
		"write-through":   fourNewDisks + writeThrough + smallCache,
		"write-back":      fourNewDisks + writeBack + smallCache,
	} {
		t.Run(name, func(t *testing.T) {
			s := newSandbox(t, "fio")
			s.run(makeCacheDisks)
			server := s.serve(flags)
			const jobs = fio + "--iodepth=32 --numjobs=4 --size=8M --offset_increment=8M --bsrange=512-256k "
			s.run(jobs + "--name=random --rw=randwrite --verify_backlog=64")
			s.run(jobs + "--name=sequential --rw=write")
			server.stop()
			s.serve(flags)
			s.run(jobs + "--name=sequential --rw=write --verify_only")
			if reads := s.status().Reads; reads.Bytes < 31<<20 {
				t.Errorf("after the restart fio verified only %d bytes", reads.Bytes)
			}
		})
	}
}

func TestNbdinfo(t *testing.T) {
	s := newSandbox(t, "nbdinfo")
	s.serve(fourNewDisks + " --name 'my disk'")
	s.contains(s.run(`nbdinfo "$uri"`), "export-size: 33554432", "base:allocation", "can_flush: true", "can_fua: true",
		"can_multi_conn: true", "can_trim: true", "can_zero: true", "can_cache: true", "is_read_only: false")
	s.contains(s.run(`nbdinfo --list "$uri"`), `export="my disk"`)
	s.fails(1, `nbdinfo 'nbd+unix:///other?socket=nbd.sock'`)
}

// sparseImage has data that straddles chunks, and holes.
const sparseImage = `truncate -s 32M source
for offset in 0 5000 20011 29000; do dd if=/dev/urandom of=source bs=1K seek=$offset count=3001 conv=notrunc status=none; done
`

func TestNbdcopyThereAndBack(t *testing.T) {
	s := newSandbox(t, "nbdcopy")
	server := s.serve(fourNewDisks)
	s.run(sparseImage + `head -c 32M /dev/urandom | nbdcopy - "$uri"; nbdcopy --flush source "$uri"`)
	server.stop()
	s.run(`ssrd serve --disks d.img,b.img,a.img,c.img --run 'nbdcopy "$uri" copy'; cmp source copy`)
}

func TestQemu(t *testing.T) {
	s := newSandbox(t, "qemu-img", "qemu-io")
	s.serve(fourNewDisks)
	s.run(sparseImage + `qemu-img convert -n -f raw -O raw source "$uri"; qemu-img compare -f raw -F raw source "$uri"
		qemu-img convert -f raw -O qcow2 "$uri" back.qcow2; qemu-img compare source back.qcow2`)
	s.run(`qemu-io -f raw -d unmap "$uri" -c 'write -P 1 0 4M' -c 'write -f -P 2 65000 1000' -c 'write -z 1M 100k' \
		-c 'write -z -u 2M 300k' -c 'discard 3M 512k' -c flush -c 'read -P 1 0 65000' -c 'read -P 2 65000 1000' \
		-c 'read -P 0 1M 100k' -c 'read -P 1 1124k 924k' -c 'read -P 0 2M 300k' -c 'read -P 1 3584k 512k'; ssrd scrub`)
	s.fails(1, `qemu-io -f raw "$uri" -c 'read -P 9 0 4k'`)
}

func TestReadOnlyChangesNothing(t *testing.T) {
	s := newSandbox(t, "qemu-io")
	s.run("ssrd serve " + twoNewDisks + ` --run 'qemu-io -f raw "$uri" -c "write -P 7 0 1M"'`)
	before := s.snapshot()
	server := s.serve("--disks a.img,b.img --read-only")
	s.run(`qemu-io -r -f raw "$uri" -c 'read -P 7 0 1M'`)
	if _, err := s.dial().WriteAt(make([]byte, 512), 0); err == nil {
		t.Error("a write was accepted")
	}
	s.fails(1, "ssrd fail 0", "read-only")
	server.stop()
	s.unchangedSince(before)
}

func TestNearlyEmptyTerabyteIsCopiedByItsMap(t *testing.T) {
	s := newSandbox(t, "nbdcopy", "qemu-img", "qemu-io")
	s.serve("--raid 10 --disks a.img,b.img,c.img,d.img --size 1T")
	places := func(verb string) string {
		return strings.ReplaceAll(` -c 'VERB -P 1 0 1M' -c 'VERB -P 2 300G 3M' -c 'VERB -P 3 1048575M 1M'`, "VERB", verb)
	}
	s.run(`qemu-io -f raw "$uri"` + places("write"))
	for _, copier := range []string{`nbdcopy "$uri" copy`, `qemu-img convert -f raw -O raw "$uri" copy`, `ssrd fail 1; nbdcopy "$uri" copy`} {
		started := time.Now()
		s.run(copier)
		t.Logf("%s took %v", copier, time.Since(started).Round(time.Millisecond))
		s.run("qemu-io -f raw copy" + places("read") + "; rm copy")
	}
	if readBytes := s.status().Reads.Bytes; readBytes > 64<<20 {
		t.Errorf("three copies of 5 MiB read %d bytes", readBytes)
	}
}

func TestStatusHasTheKeysThatScriptsUse(t *testing.T) {
	s := newSandbox(t, "fio", "jq")
	s.serve(fourNewDisks)
	s.run(`fio --name=scan --ioengine=nbd --uri="$uri" --rw=read --bs=64k --size=16M`)
	// If fio ends while prefetch is still arriving, its stream is called off.
	var got struct{ State, Member string }
	s.must(json.Unmarshal([]byte(s.run(`ssrd status --json | jq -e '
		select(.size_bytes == 33554432 and .members[3].slot == 3 and .members[3].path == "d.img"
			and ([.members[].read_bytes] | add) >= 16777216 and .reads.bytes == 16777216 and .reads.hit_bytes > 15000000
			and .prefetch.issued_bytes >= .prefetch.used_bytes + .prefetch.wasted_bytes and .prefetch.used_bytes > 15000000
			and .prefetch.late_bytes >= 0 and .prefetch.wasted_bytes >= 0
			and (.prefetch.streams == 1 or .prefetch.streams == 0 and .prefetch.wasted_bytes > 0))
		| {State: .state, Member: .members[0].state}'`)), &got))
	if got.State != "clean" || got.Member != "active" {
		t.Errorf("got %+v", got)
	}
}

func TestRecordingIsReadByReplayAndFio(t *testing.T) {
	s := newSandbox(t, "fio", "jq")
	s.run("ssrd serve " + twoNewDisks + ` --record log --run 'fio --name=scan --ioengine=nbd --uri="$uri" --rw=read --bs=64k --size=4M'`)
	s.run(`ssrd replay log --compare ssr --json | jq -e '.[0].reads == 64'`)
	s.contains(s.run("truncate -s 16M target; fio --name=again --read_iolog=log --replay_redirect=target --replay_no_stall=1"), "io=4096KiB")
}
