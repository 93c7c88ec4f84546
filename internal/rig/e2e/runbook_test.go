package e2e

import (
	"encoding/json"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"ssrd/internal/daemon/inventory"
	"ssrd/raid"
)

// These tests bring about each trouble that the runbook has for members, and then run its own words.
// A disk that it calls /dev/disk/by-id/NAME is the file NAME.

// recipe is one section of the runbook.
type recipe struct {
	*sandbox
	text string
}

func newRecipe(t *testing.T, heading string, tools ...string) recipe {
	s := newSandbox(t, append(tools, "nbdinfo", "nbdcopy")...)
	_, text, found := strings.Cut(s.source("docs/runbook.md"), "# "+heading+"\n")
	if !found {
		t.Fatalf("the runbook has no section %q", heading)
	}
	text, _, _ = strings.Cut(text, "\n##")
	return recipe{s, strings.ReplaceAll(text, "/dev/disk/by-id/", "")}
}

// block returns one of the section's scripts, counting from 0.
func (r recipe) block(index int) string { return submatches("(?s)```sh\n(.*?)```", r.text)[index] }

// inline returns a command that the section's text must have.
func (r recipe) inline(command string) string {
	r.Helper()
	r.contains(r.text, "`"+command+"`")
	return command
}

// advised returns the command of a refusal that has the given words.
func (s *sandbox) advised(script, words string) string {
	s.Helper()
	before, p := s.snapshot(), s.start(script)
	status := p.wait()
	s.unchangedSince(before)
	commands := submatches(`(?m)^  (ssrd .*`+regexp.QuoteMeta(words)+`.*)$`, p.stderr.String())
	if status != 1 || len(commands) != 1 {
		s.Fatalf("%s\nexit status %d, and %d commands with %q:\n%s", script, status, len(commands), words, &p.stderr)
	}
	return commands[0]
}

// servesAlone requires that a disk in slot 1 of a mirror has all the data.
func (s *sandbox) servesAlone() {
	s.Helper()
	s.untilState(raid.StateClean)
	s.run("ssrd fail 0; " + intact)
}

func TestRunbookFailedDisk(t *testing.T) {
	r := newRecipe(t, "A disk has failed")
	r.createFilled(twoNewDisks)
	r.run("rm b.img; truncate -s 20M NEW-DISK")
	server := r.serve("--disks a.img,b.img --degraded")
	r.run(r.block(0))
	server.stop()
	r.refuses(briefly+"--disks a.img,b.img", "slot 1")
	r.serve("--disks a.img,NEW-DISK")
	r.servesAlone()
}

func TestRunbookSwap(t *testing.T) {
	r := newRecipe(t, "Swapping a working disk")
	r.createFilled("--raid 0 --disks a.img,OLD-DISK --size 16M")
	server := r.serve("--disks a.img,OLD-DISK --rebuild-rate 64K")
	r.run("ssrd replace 1 other.img --no-wait; " + strings.Replace(r.inline("ssrd replace --cancel SLOT"), "SLOT", "1", 1))
	server.stop()
	server = r.serve("--disks a.img,OLD-DISK")
	r.run(r.block(0) + r.inline("ssrd scrub"))
	server.stop()
	r.run("ssrd wipe --yes OLD-DISK")
	r.serve("--disks a.img,NEW-DISK")
	r.run(intact)
}

func TestRunbookChecksumErrors(t *testing.T) {
	r := newRecipe(t, "Checksum errors")
	r.createFilled(twoNewDisks)
	r.run(rot("b.img", 7, 2))
	r.serve("--disks a.img,b.img")
	r.contains(r.run(r.inline("ssrd scrub")), "repaired 8.0 KiB")
	if r.run("ssrd scrub"); r.status().LastScrub.MismatchBytes != 0 {
		t.Error("the second scrub has found something")
	}
	r.servesAlone()
}

func TestRunbookLostBlocksComeFromTheOldDisk(t *testing.T) {
	r := newRecipe(t, "Blocks are lost")
	r.createFilled("--raid 10 --disks a.img,OLD-DISK --size 16M")
	r.run("ssrd serve --disks a.img,OLD-DISK --run 'ssrd replace 1 new.img'; cp OLD-DISK kept; " + rot("a.img", 1000, 1) + "; " + rot("new.img", 1000, 1))
	r.fails(1, "ssrd serve --disks a.img,new.img --run 'ssrd scrub'", "4096 bytes at volume offset 4096000")
	r.serve("--disks a.img,new.img")
	r.run(r.block(0) + "cmp OLD-DISK kept")
	r.servesAlone()
}

func TestRunbookLostBlocksAreTracedAndCleared(t *testing.T) {
	r := newRecipe(t, "Blocks are lost", "mkfs.ext4", "debugfs")
	r.run(`mkdir files; head -c 8M /dev/urandom >files/precious; mkfs.ext4 -q -b 4096 -O ^has_journal -d files volume 16M
		ssrd serve ` + twoNewDisks + ` --run 'nbdcopy --flush volume "$uri"'; ` + rot("a.img", 1000, 1) + "; " + rot("b.img", 1000, 1))
	r.serve("--disks a.img,b.img")
	r.fails(1, r.inline("ssrd scrub"), "4096 bytes at volume offset 4096000")
	// The kernel's device needs a guest, so a copy of the volume stands in for it, and what dd changes there is written back.
	onCopy := strings.NewReplacer("/dev/nbd0", "volume", "oflag=direct", "conv=notrunc")
	r.contains(r.run(onCopy.Replace(r.block(1))), "1000\t12", "precious")
	r.run(onCopy.Replace(r.block(2)) + `nbdcopy --flush volume "$uri"; ssrd scrub; ssrd clear; ssrd status --check`)
}

func TestRunbookDiskIsBack(t *testing.T) {
	r := newRecipe(t, "A disk or host was away and is back")
	r.createFilled("--raid 10 --disks a.img,SAME-DISK --size 16M")
	r.serve("--disks a.img,SAME-DISK")
	r.run(r.inline("ssrd fail") + " 1; " + fill + "; " + r.block(0))
	r.servesAlone()
}

func TestRunbookBothMembersWereOut(t *testing.T) {
	r := newRecipe(t, "Clients get I/O errors", "nbdkit")
	remotes := []*process{r.serveRemote("x"), r.serveRemote("y")}
	disks := "--member-timeout 1s --disks " + remoteURI("x") + "," + remoteURI("y")
	server := r.serve("--raid 10 --size 16M --assume-clean " + disks)
	remotes[0].kill()
	r.run(fill)
	remotes[1].kill()
	r.untilState(raid.StateFailed)
	server.signal(syscall.SIGTERM)
	server.wait() // it cannot flush
	r.serveRemote("x")
	r.serveRemote("y")
	r.serve(disks)
	r.untilState(raid.StateClean)
	r.run("ssrd fail 1; " + intact)
}

func TestRunbookMirrorsDiffer(t *testing.T) {
	r := newRecipe(t, "A scrub finds differences")
	r.createFilled(twoNewDisks + " --checksums=false")
	r.run(rot("a.img", 5, 1))
	server := r.serve("--disks a.img,b.img")
	r.fails(1, "ssrd scrub", "differ")
	r.run(r.inline("ssrd fail") + " 0; " + r.inline("ssrd wipe") + " --yes a.img; ssrd replace 0 a.img; ssrd scrub; " + intact)
	server.stop()
	r.run(rot("b.img", 5, 1))
	r.serve("--disks a.img,b.img")
	r.run(r.inline("ssrd scrub --repair"))
	r.servesAlone()
}

func TestRunbookUpgrade(t *testing.T) {
	r := newRecipe(t, "Upgrading an array")
	r.createFilled("--raid 10 --disks DISK-1,DISK-2 --size 16M --checksums=false")
	r.run(r.block(0))
	r.serve("--disks DISK-1,DISK-2")
	if r.run(r.inline("ssrd scrub") + "; " + intact); r.status().Checksums == nil {
		t.Error("the array has no checksums")
	}
}

func TestRunbookFormattedMemberWithAMirror(t *testing.T) {
	r := newRecipe(t, "A member was formatted by accident", "mkswap")
	r.createFilled("--raid 10 --disks a.img,SAME-DISK --size 16M")
	r.run("mkswap -q SAME-DISK")
	r.startServer("exec " + r.advised("ssrd serve --socket nbd.sock --disks a.img,SAME-DISK", "--degraded"))
	r.contains(r.run(r.advised("ssrd replace 1 SAME-DISK", "--force")+" --dry-run"), "gives up the other data")
	r.run(r.block(0))
	r.servesAlone()
}

func TestRunbookFormattedMemberWithNoMirror(t *testing.T) {
	r := newRecipe(t, "A member was formatted by accident", "mkswap")
	r.createFilled("--raid 0 --disks SAME-DISK,OTHER-DISK --size 16M")
	r.run("mkswap -q SAME-DISK; " + rot("SAME-DISK", -200, 201))
	if command := r.advised(briefly+"--disks SAME-DISK,OTHER-DISK", "pick"); command+"\n" != r.block(1) {
		t.Errorf("the refusal advises %s", command)
	}
	r.run(r.block(1))
	r.serve("--disks SAME-DISK,OTHER-DISK")
	r.fails(1, r.inline("ssrd scrub"), "4096 bytes at volume offset 0")
	r.run(`head -c 4096 want | nbdcopy - "$uri"; ` + intact)
}

func TestRunbookHalfOfTheMembers(t *testing.T) {
	r := newRecipe(t, "Only half of the members are here")
	r.createFilled(twoNewDisks)
	r.run("rm a.img")
	r.write("settings.yaml", "disks: a.img,b.img\n")
	r.run(r.advised("ssrd serve --config settings.yaml --run '"+intact+"'", r.inline("--degraded")))
	r.run("ssrd serve --config settings.yaml --run '" + intact + "'")
}

func TestRunbookSplitBrain(t *testing.T) {
	r := newRecipe(t, "Split brain")
	r.run(briefly + fourNewDisks)
	r.createFilled("--disks a.img,c.img --degraded")
	r.run("mv want want-first")
	r.createFilled("--disks b.img,d.img --degraded")
	const all = "--disks a.img,b.img,c.img,d.img"
	r.run(r.block(0) + "cmp first-half want-first; rm first-half")
	r.run(r.advised("ssrd serve "+all+" --run '"+intact+"'", "serve --disks b.img,d.img"))

	pick, before := r.advised(briefly+all, "pick b.img"), r.snapshot()
	r.contains(r.run(pick+" --dry-run"), "a.img is overwritten in full", "c.img is overwritten in full", "b.img is believed")
	r.unchangedSince(before)
	var arrays []inventory.Array
	r.must(json.Unmarshal([]byte(r.run("ssrd scan --json ?.img")), &arrays))
	if steps := arrays[0].Advice; steps[len(steps)-1].Command.String() != pick {
		t.Errorf("scan advises %v", steps)
	}
	r.run(pick)
	r.serve(all)
	r.untilState(raid.StateClean)
	r.run("ssrd fail 1; ssrd fail 3; " + intact)
}

func TestRunbookMixtureWithAClone(t *testing.T) {
	r := newRecipe(t, "When the server will not start")
	r.createFilled(twoNewDisks)
	r.run("cp a.img copy-a.img; cp b.img copy-b.img")
	r.createFilled("--disks copy-a.img,copy-b.img")
	r.startServer("exec " + r.advised("ssrd serve --socket nbd.sock --control ctl.sock --disks copy-a.img,b.img", "--disks copy-a.img"))
	r.environment = append(r.environment, "SSRD_CONTROL=ctl.sock")
	r.inline("ssrd replace --force")
	r.contains(r.run(r.advised("ssrd replace 1 b.img --control ctl.sock", "--force --control ctl.sock")+" 2>&1"), "gives up another version")
	r.servesAlone()
}

func TestRunbookRetiring(t *testing.T) {
	r := newRecipe(t, "Moving or retiring an array")
	r.run(briefly + twoNewDisks)
	before := r.snapshot()
	r.contains(r.run(r.inline("ssrd wipe")+" --dry-run a.img b.img"), "b.img is wiped: it is slot 1", "gives up")
	r.unchangedSince(before)
	r.contains(r.run("ssrd wipe --yes a.img b.img; ssrd scan a.img b.img"), "No array")
}
