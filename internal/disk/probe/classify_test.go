package probe_test

import (
	"errors"
	"testing"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/probe"
)

func TestClassify(t *testing.T) {
	const sizeBytes = 4 << 20
	cache, ours := string(probe.CacheLabel([16]byte{1}, blockdev.Info{})), string(probe.ShortLabel(blockdev.Info{SectorBytes: 4096}).Pieces([16]byte{1})[0].Bytes)
	repartitioned := cache[:450] + "\x83" + cache[451:]
	for name, c := range map[string]struct {
		pieces map[int64]string
		want   probe.Kind
	}{
		"nothing":                       {nil, probe.Blank},
		"unknown data":                  {map[int64]string{sizeBytes - 1: "x"}, probe.Foreign},
		"a cache disk's label":          {map[int64]string{0: cache}, probe.CacheDisk},
		"a cache disk's second header":  {map[int64]string{8192: probe.CacheMagic}, probe.CacheDisk},
		"a cache disk that was member":  {map[int64]string{0: cache, sizeBytes - 512<<10: probe.MemberMagic}, probe.CacheDisk},
		"fdisk over a cache disk":       {map[int64]string{0: repartitioned, 4096: probe.CacheMagic}, probe.Foreign},
		"md over a cache disk":          {map[int64]string{0: cache, 4096: "\xfc\x4e\x2b\xa9", 8192: probe.CacheMagic}, probe.Foreign},
		"a member's label":              {map[int64]string{0: ours}, probe.Member},
		"a member of format 1":          {map[int64]string{0: probe.MemberMagic}, probe.Member},
		"a member's tail":               {map[int64]string{sizeBytes - 512<<10: probe.MemberMagic}, probe.Member},
		"a bitmap that spells a header": {map[int64]string{0: ours, 4096: probe.MemberMagic, 8192: probe.CacheMagic}, probe.Member},
	} {
		path := newDisk(t, sizeBytes)
		for offset, piece := range c.pieces {
			patch(t, path, offset, piece)
		}
		device, err := member.Open(path, member.Options{Shared: true})
		must(t, err)
		got, err := probe.Classify(device)
		must(t, errors.Join(err, device.Close()))
		if got.Kind != c.want || (got.Description == "") != (c.want == probe.Blank) {
			t.Errorf("%s: got %+v, want kind %d", name, got, c.want)
		}
	}
}
