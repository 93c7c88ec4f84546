package cachedisk_test

import (
	"bytes"
	"syscall"
	"testing"

	"ssrd/internal/cachedisk"
	"ssrd/internal/disk/blockdev"
	"ssrd/raid"
)

const hotBytes = 2 * mib

// readHot reads each line of the hot range, and returns how many of the reads were hits.
func (r *rig) readHot() (hits int64) {
	r.t.Helper()
	before := r.cache.Status().Reads.Hits
	for offset := int64(0); offset < hotBytes; offset += lineBytes {
		r.check(offset+8*kib, 4*kib)
	}
	return r.cache.Status().Reads.Hits - before
}

// warmRig is closed, and has the hot range on its cache disks.
func warmRig(t *testing.T, mode cachedisk.Mode) *rig {
	r := newRig(t, mode).open()
	for offset := int64(0); offset < hotBytes; offset += lineBytes {
		r.write(offset, lineBytes, byte(1+offset/lineBytes))
	}
	r.readHot()
	if admitted := r.cache.Status().Reads.UsedBytes; admitted != 0 {
		t.Fatalf("%d bytes were admitted at their first miss", admitted)
	}
	r.readHot()
	r.close()
	return r
}

func (r *rig) wantHits(want int64) {
	r.t.Helper()
	if hits := r.readHot(); hits != want {
		r.t.Fatalf("%d hits, want %d", hits, want)
	}
}

func TestWhatIsReadTwiceIsWarmAfterARestart(t *testing.T) {
	for _, mode := range []cachedisk.Mode{cachedisk.WriteThrough, cachedisk.WriteBack} {
		r := warmRig(t, mode)
		for range 2 {
			r.open().wantHits(hotBytes / lineBytes)
			r.close()
		}
		delete(r.ssds, "x")
		r.open().wantHits(hotBytes / lineBytes / 2)
	}
}

func TestStreamsAndPrefetchAreNotAdmitted(t *testing.T) {
	r := warmRig(t, cachedisk.WriteThrough).open()
	buffers := [][]byte{make([]byte, mib)}
	for range 3 {
		for offset := int64(hotBytes); offset < volumeBytes; offset += mib {
			read := blockdev.Request{Op: blockdev.OpRead, Offset: offset, Length: mib, Buffers: buffers}
			prefetch, done := read, blockdev.NewWaiter()
			read.Stream, prefetch.Completion = true, done
			r.must(blockdev.Do(r.cache, read))
			r.cache.Prefetch([]*blockdev.Request{&prefetch})
			r.cache.Kick()
			r.must(<-done)
		}
	}
	if used := r.cache.Status().Reads.UsedBytes; used != hotBytes {
		t.Errorf("the cache holds %d bytes", used)
	}
	r.wantHits(hotBytes / lineBytes)
}

func (r *rig) overwriteHot() {
	for offset := int64(0); offset < hotBytes; offset += lineBytes {
		r.write(offset+8*kib, 4*kib, 0xaa)
	}
}

func TestAStaleDiskOnlyMisses(t *testing.T) {
	for name, makeStale := range map[string]func(*rig){
		"the array was written without it": func(r *rig) {
			volume, err := raid.Open(r.volume)
			r.must(err)
			copy(r.want, bytes.Repeat([]byte{0xaa}, hotBytes))
			r.must(blockdev.WriteAt(volume, r.want[:hotBytes], 0))
			r.must(volume.Close())
		},
		"the last run was killed": func(r *rig) { r.open().crash(r.overwriteHot) },
		"it is a copy from before the last run": func(r *rig) {
			earlier := r.cloneSSDs()
			r.open().overwriteHot()
			r.close()
			r.ssds = earlier
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := warmRig(t, cachedisk.WriteThrough)
			makeStale(r)
			r.open().wantHits(0)
		})
	}
}

func TestADamagedOrDeadDiskOnlyMisses(t *testing.T) {
	const half = hotBytes / lineBytes / 2
	for name, c := range map[string]struct {
		spoil   func(*rig)
		badHits int64
	}{
		"a damaged index": {func(r *rig) { r.damage("x", logOffset); r.open() }, 0},
		"damaged lines":   {func(r *rig) { r.open().ssds["x"].Poke(make([]byte, 16*mib), logOffset) }, half},
		"failing reads":   {func(r *rig) { r.open().ssds["x"].FailIf(syscall.EIO, isLogRead) }, half},
	} {
		t.Run(name, func(t *testing.T) {
			r := warmRig(t, cachedisk.WriteThrough)
			c.spoil(r)
			r.wantHits(half)
			if got := r.cache.Status().Reads.BadHits; got != c.badHits {
				t.Errorf("%d bad hits, want %d", got, c.badHits)
			}
		})
	}
}

func TestAWriteVoidsAFillInFlight(t *testing.T) {
	r := newRig(t, cachedisk.WriteThrough)
	r.config.Disks = []string{"x"}
	r.open().check(0, 4*kib)
	fills := r.ssds["x"].Hold(func(request *blockdev.Request) bool { return request.Op == blockdev.OpWrite })
	r.check(0, 4*kib)
	fill := <-fills
	r.ssds["x"].Intercept(nil)
	r.write(0, 4*kib, 1)
	fill.Run()

	r.check(4*kib, 4*kib)
	r.check(0, 4*kib)
	if hits := r.cache.Status().Reads.Hits; hits != 1 {
		t.Errorf("%d hits; only the block that was not written should be one", hits)
	}
}
