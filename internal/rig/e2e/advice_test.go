package e2e

import "testing"

func TestAdviceToForceNamesEveryDiskThatItOverwrites(t *testing.T) {
	s := newSandbox(t, "mkfs.ext4")
	s.run("truncate -s 16M a.img b.img x.img y.img; mkfs.ext4 -q x.img; mkfs.ext4 -q y.img")
	start := briefly + "--raid 10 --disks a.img,b.img --cache-disks x.img,y.img"
	s.refuses(start, "(this gives up the other data on x.img, and the other data on y.img)")
	s.run("mkfs.ext4 -q a.img")
	s.refuses(start, "(this gives up the other data on a.img, and the other data on x.img, and the other data on y.img)")
}

func TestAServersAdviceMeansTheSameInAnyFolder(t *testing.T) {
	s := newSandbox(t, "mkfs.ext4", "nbdinfo", "nbdcopy")
	s.createFilled(twoNewDisks)
	s.serve("--disks a.img,b.img")
	before := s.run("ssrd fail 1 >/dev/null; mkfs.ext4 -q -F b.img; mkdir backup; cp b.img backup; cksum backup/b.img")
	s.run("cd backup; " + submatches(`(?m)^  (ssrd .*)$`, s.run("cd backup; ! ssrd replace 1 ../b.img 2>&1"))[0])
	if s.servesAlone(); s.run("cksum backup/b.img") != before {
		t.Error("another file of that name was overwritten")
	}
}

func TestSwappedNamesBringNoAdviceToWipeTheLog(t *testing.T) {
	s := newSandbox(t, "nbdkit", "qemu-io")
	s.killWithLog()
	for _, disks := range []string{"--disks a.img,x.img --cache-disks b.img,y.img", "--disks x.img,y.img --cache-disks a.img,b.img"} {
		refusal := s.run("! " + briefly + disks + " 2>&1")
		if s.contains(refusal, "belongs in --cache-disks"); len(submatches(`(ssrd wipe)`, refusal)) > 0 {
			t.Error(refusal)
		}
	}
}

func TestAdvicePastesWhateverTheDisksAreCalled(t *testing.T) {
	s := newSandbox(t, "qemu-io")
	s.run("truncate -s 16M ./-a,1.img b.img")
	const both = `--disks '"-a,1.img",b.img'`
	s.run(briefly + "--raid 10 " + both)
	for _, half := range []string{`'"-a,1.img"'`, "b.img"} {
		s.run("ssrd serve --degraded --disks " + half + ` --run 'qemu-io -f raw "$uri" -c "write 0 4k"'`)
	}
	s.run(submatches(`(?m)^  (ssrd pick \./-a.*)$`, s.run("! "+briefly+both+" 2>&1"))[0])
	s.run(briefly + both)
}
