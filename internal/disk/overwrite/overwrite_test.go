package overwrite

import (
	"strings"
	"testing"
)

func TestEveryRequest(t *testing.T) {
	// Each pair is unforced and forced. The pairs are found, listed and named.
	// Y allowed, l needs listing, n needs a name, f needs force, w needs a wipe, - never.
	want := map[Content]struct{ use, wipe string }{
		Unreadable:     {"-- -- --", "-- -- --"},
		Blank:          {"ll YY YY", "nn nn YY"},
		Expendable:     {"ll YY YY", "nn nn YY"},
		Behind:         {"YY YY YY", "nn nn YY"},
		Stale:          {"ll YY YY", "nn nn YY"},
		Retired:        {"nn nn YY", "nn nn YY"},
		Needed:         {"ff ff fY", "ff ff fY"},
		Diverged:       {"ff ff fY", "nn nn YY"},
		InService:      {"-- -- --", "-- -- --"},
		OtherArray:     {"ww ww ww", "nn nn YY"},
		Unintelligible: {"ww ww ww", "nn nn YY"},
		Foreign:        {"ff ff fY", "-- -- --"},
	}
	letters := map[Verdict]string{Never: "-", NeedsWipe: "w", NeedsForce: "f", NeedsName: "n", NeedsListing: "l", Allowed: "Y"}
	for content := range Content(len(rules)) {
		for wipe, want := range map[bool]string{false: want[content].use, true: want[content].wipe} {
			var pairs []string
			for origin := range Named + 1 {
				pair := ""
				for _, forced := range []bool{false, true} {
					request := Request{content, origin, forced, wipe}
					decision := Decide(request)
					pair += letters[decision.Verdict]
					if harmless := content == Blank || content == Expendable || content == Behind && !wipe; harmless != (decision.Destroys == "") {
						t.Errorf("%+v destroys %q", request, decision.Destroys)
					}
				}
				pairs = append(pairs, pair)
			}
			if got := strings.Join(pairs, " "); got != want {
				t.Errorf("content %d, wipe %v: got %q, want %q", content, wipe, got, want)
			}
		}
	}
}

func TestZeroValuesAllowNothing(t *testing.T) {
	if Decide(Request{}).Allowed() || (Decision{}).Allowed() {
		t.Error("a disk of which nothing is known may be written")
	}
}
