package array

import (
	"slices"
	"testing"

	"ssrd/cache"
	"ssrd/internal/predict"
)

func TestWhoPlansAfterARead(t *testing.T) {
	const baseOwner, length = firstPredictorOwner, 64 * kib
	for _, c := range []struct {
		name                   string
		reads                  int64
		missBytes, helpedBytes int64
		want                   []cache.Owner
	}{
		{name: "a lone read is left to the others", reads: 1, missBytes: length, want: []cache.Owner{baseOwner}},
		{name: "SSR claims a stream's hit", reads: 4, want: []cache.Owner{ssrOwner}},
		{name: "it shares a miss", reads: 4, missBytes: length, want: []cache.Owner{ssrOwner, baseOwner}},
		{name: "and a hit that another prefetched", reads: 4, helpedBytes: length, want: []cache.Owner{ssrOwner, baseOwner}},
	} {
		p := newPlanner(policy{ssr: true, others: []string{"base"}}, Options{}, 2, predict.Environment{}, func() int64 { return 0 })
		p.sources[baseOwner].claimedBytes = c.helpedBytes
		var got []cache.Owner
		for i := range c.reads {
			ahead := prediction{read: predict.Read{Offset: i * length, Length: length, MissBytes: c.missBytes}, roomPages: 4096}
			p.recognise(&ahead, 0)
			got = got[:0]
			for _, planned := range p.after(&ahead) {
				got = append(got, planned.owner)
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%s: plans by %v, want %v", c.name, got, c.want)
		}
	}
}
