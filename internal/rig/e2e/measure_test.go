package e2e

import (
	"testing"
)

func TestMeasureRefusesBadInputAtOnce(t *testing.T) {
	s := newSandbox(t)
	s.run("truncate -s 100M a b c; truncate -s 1M small; echo notes >notes; mkfifo pipe")
	for arguments, want := range map[string]string{
		"": "name the disks", "a gone": "gone is not available", "a a": "listed twice", "a small": "too small", "a b --time 1s": "at least 30s",
		"a b --time 2562047h": "too long", "$'gone\\e[31m'": `gone\x1b[31m`,
		"a b c --raid 10": "even number", "a b --raid 5": "5", "a b --cache 0": "--cache", "a b --versus pipe": "neither a block device",
		"a b --versus gone": "no such file", "a b --save notes": "not a disk profile", "a b --save a": "not a disk profile", "a b --save no/folder": "cannot write",
	} {
		s.fails(1, "ssrd measure "+arguments, want)
	}
}

func TestMeasureReadsServingMembersAndSavesAProfile(t *testing.T) {
	s := newSandbox(t, "jq")
	s.run("ssrd serve --raid 10 --disks a,b --size 128M --assume-clean --run true; truncate -s 100M other; md5sum a b other >sums")
	s.run("ssrd serve --disks a,b --read-only --run 'ssrd measure a,b --versus other --time 30s --json --save mine.json >report 2>warnings'; md5sum -c sums")
	s.run(`jq -e '(.disks | length) == 2 and ([.loads[] | .ssrd, .versus | select(.bytes_per_second > 0)] | length) == 12' report`)
	s.contains(s.read("warnings"), "reads of a are too fast to be true: parts of it were never written")
	s.write("trace.csv", "time,op,offset,size\n0,R,0,4096\n1,R,4096,4096\n")
	s.contains(s.run("ssrd replay trace.csv --disk-model mine.json"), "mine.json")
	s.fails(1, "ssrd replay trace.csv --disk-model sums", "the disk profile sums")
}
