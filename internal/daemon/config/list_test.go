package config_test

import (
	"slices"
	"testing"

	"ssrd/internal/daemon/config"
)

func TestAListIsReadBackAsItWasWritten(t *testing.T) {
	names := []string{"a", "a,b", ",", `"a`, `b"`, `"a"`, `"a,b"`, " a ", "a\nb", "-a", "\xff,"}
	for _, first := range names {
		for _, second := range names {
			var got config.List
			want := config.List{first, second}
			if err := got.Set(want.String()); err != nil || !slices.Equal(got, want) {
				t.Errorf("%s gives %q, %v; want %q", want.String(), got, err, want)
			}
		}
	}
}

func TestQuotesThatANameDoesNotNeedArePartOfIt(t *testing.T) {
	var got config.List
	if err := got.Set(`"a", b"c`); err != nil || !slices.Equal(got, config.List{`"a"`, `b"c`}) {
		t.Errorf("%q, %v", got, err)
	}
}
