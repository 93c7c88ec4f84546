package simulation

import (
	"regexp"
	"slices"
	"strings"
	"testing"
)

// remedy is a kind of advice that a refusal gives.
type remedy string

const (
	passDegraded remedy = "--degraded"
	passForce    remedy = "--force"
	runPick      remedy = "pick"
	runWipe      remedy = "wipe"
	runNewUUID   remedy = "new-uuid"
	leaveOut     remedy = "leave out"
	// forceReplace leaves a disk out of a start, and then names it in ssrd replace --force.
	forceReplace remedy = "replace --force"
)

// advice is one way out that a refusal offers. disk is empty for a flag.
type advice struct {
	remedy remedy
	disk   string
}

// wordings find advice in a message. Each group names a disk to which it may be applied.
var wordings = []struct {
	remedy  remedy
	pattern *regexp.Regexp
}{
	{passDegraded, regexp.MustCompile(`pass --degraded`)},
	{passForce, regexp.MustCompile(`pass --force`)},
	{runPick, regexp.MustCompile(`ssrd pick (\S+) --disks`)},
	{runWipe, regexp.MustCompile(`: ssrd wipe (\S+)`)},
	{runWipe, regexp.MustCompile(`one of (\S+) and (\S+) is a clone .* erase it with ssrd wipe`)},
	{runNewUUID, regexp.MustCompile(`one of (\S+) and (\S+) is a clone .* with ssrd new-uuid`)},
	{leaveOut, regexp.MustCompile(`one of (\S+) and (\S+) is a clone .* List the disks of one side only`)},
	{leaveOut, regexp.MustCompile(`(\S+) and (\S+) (?:are the same member|belong to different arrays)`)},
	{leaveOut, regexp.MustCompile(`(\S+) (?:holds|is too small).* leave it out`)},
	{forceReplace, regexp.MustCompile(`ssrd replace SLOT (\S+) --force`)},
}

func adviceIn(message string) (all []advice) {
	for _, wording := range wordings {
		for _, match := range wording.pattern.FindAllStringSubmatch(message, -1) {
			if len(match) == 1 {
				all = append(all, advice{remedy: wording.remedy})
			}
			for _, name := range match[1:] {
				all = append(all, advice{wording.remedy, strings.Trim(name, "'")})
			}
		}
	}
	return all
}

func TestAdviceIsFoundInMessages(t *testing.T) {
	for message, want := range map[string][]advice{
		"split brain: a and b mirror each other:\n  ssrd pick a --disks a,b\n  ssrd pick 'nbd://b' --disks a,b": {{runPick, "a"}, {runPick, "nbd://b"}},
		"b holds swap space; leave it out of --disks. To overwrite it, then run: ssrd replace SLOT b --force":   {{leaveOut, "b"}, {forceReplace, "b"}},
		"reconnect slot 1, or pass --degraded to serve without":                                                 {{passDegraded, ""}},
		"slot 1 was not found; reconnect it and list it in --disks":                                             nil,
	} {
		if got := adviceIn(message); !slices.Equal(got, want) {
			t.Errorf("%q gives %v, want %v", message, got, want)
		}
	}
}
