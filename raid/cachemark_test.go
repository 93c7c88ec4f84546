package raid

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"ssrd/internal/disk/blockdev"
	"ssrd/internal/disk/probe"
	"ssrd/raid/internal/superblock"
)

var (
	readMark = CacheMark{Set: [16]byte{0xab}, Epoch: 7, Disks: 1}
	logMark  = CacheMark{Set: [16]byte{0xab}, Epoch: 8, LogTail: 9, Disks: 3, Log: true}
)

// markAtStart restarts the volume without these disks, and returns what AdmitCache was shown.
func (r *rig) markAtStart(absent ...string) (found CacheMark) {
	r.Helper()
	calls := 0
	r.config.AdmitCache = func(_ [16]byte, mark CacheMark) error {
		calls, found = calls+1, mark
		return nil
	}
	if r.openWithout(absent...); calls != 1 || r.volume.CacheMark() != found {
		r.Fatalf("%d calls with %+v, and the volume has %+v", calls, found, r.volume.CacheMark())
	}
	return found
}

func (r *rig) wantMarkAtStart(want CacheMark, absent ...string) {
	r.Helper()
	if got := r.markAtStart(absent...); got != want {
		r.Fatalf("the start found %+v, want %+v", got, want)
	}
}

// wantRequiredFeatures reads both copies as a released version would.
func (r *rig) wantRequiredFeatures(want uint32) {
	r.Helper()
	for _, name := range r.config.Disks {
		for _, offset := range []int64{superblock.PrimaryOffset, r.superblockOf(name).BackupOffset} {
			if got := binary.LittleEndian.Uint32(r.disks[name].Peek(offset+20, 4)); got != want {
				r.Errorf("%s at %d requires the features %#x, want %#x", name, offset, got, want)
			}
		}
	}
}

func TestAWriteLogRefusesAllThatDoesNotKnowOfIt(t *testing.T) {
	eachFormat(t, Level10, 4, func(r *rig) {
		r.must(r.volume.SetCacheMark(logMark))
		r.crash()
		r.wantRequiredFeatures(4)
		readOnly := r.config
		readOnly.ReadOnly = true
		for _, action := range []func() error{
			func() error { _, err := Open(r.config); return err },
			func() error { _, err := Open(readOnly); return err },
			func() error { _, err := Check(r.config); return err },
			func() error { _, err := newUUID(r.config); return err },
			func() error { return upgrade(r.config) },
		} {
			r.refused(action, ErrWriteLog.Error(), "--cache-disks", "ssrd uncache --accept-loss")
		}
		r.wantMarkAtStart(logMark)
		r.must(r.volume.SetCacheMark(readMark))
		r.crash()
		r.wantRequiredFeatures(0)
		r.wantMarkAtStart(readMark)
		r.converge()
	})
}

func TestOnlyAStartThatMayWriteDropsAReadCachesMark(t *testing.T) {
	eachFormat(t, Level10, 2, func(r *rig) {
		r.must(r.volume.SetCacheMark(readMark))
		r.config.ReadOnly = true
		r.restart()
		r.wantErrno(r.volume.SetCacheMark(logMark), syscall.EPERM)
		r.config.ReadOnly = false
		r.wantMarkAtStart(readMark)

		// The member that keeps the mark must not bring it back.
		r.config.AdmitCache, r.config.Degraded = nil, true
		r.openWithout("a")
		r.crash()
		r.config.Degraded = false
		r.wantMarkAtStart(CacheMark{})
	})
}

func TestAdmitCacheComesBeforeAnyWrite(t *testing.T) {
	withRig(t, Level10, 2, func(r *rig) {
		refuse := func([16]byte, CacheMark) error { return errInjected }
		r.config.AdmitCache = refuse
		r.refusesToOpen("injected")
		r.refused(func() error { _, err := Check(r.config); return err }, "injected")
		var shown superblock.UUID
		r.config.AdmitCache = func(array [16]byte, _ CacheMark) error { shown = array; return nil }
		if r.open(); shown.String() != r.volume.Status().UUID {
			t.Errorf("%v was admitted, and %s created", shown, r.volume.Status().UUID)
		}
		r.close()
		r.config.AdmitCache = refuse
		r.refusesToOpen("injected")
	})
}

func TestAdmitCacheIsAskedOnceBeforeFilesAreCreated(t *testing.T) {
	folder, calls, answer := t.TempDir(), 0, errInjected
	config := Config{Level: Level0, SizeBytes: mib, Disks: []string{filepath.Join(folder, "a"), filepath.Join(folder, "b")}}
	config.AdmitCache = func([16]byte, CacheMark) error {
		if calls++; isFile(config.Disks[0]) {
			t.Error("a member exists already")
		}
		return answer
	}
	_, err := Open(config)
	wantError(t, err, "injected")
	answer = nil
	if openFiles(t, config); calls != 2 {
		t.Errorf("two starts asked %d times", calls)
	}
}

func TestAMarkThatWasTornStaysAsTheNextStartFoundIt(t *testing.T) {
	atEveryCut(t, Level10, 4, func(r *rig) {
		r.open()
		r.must(r.volume.SetCacheMark(readMark))
		r.markAtStart()
	}, func(r *rig) error { return r.volume.SetCacheMark(logMark) }, func(r *rig) {
		first := r.markAtStart("a")
		if first != readMark && first != logMark {
			r.Fatalf("the start found %+v", first)
		}
		r.crash()
		r.wantMarkAtStart(first, "d")
		r.wantMarkAtStart(first)
	})
}

func TestAMemberThatMissedAMarkIsOutOfDateWhateverItsGeneration(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.config.Degraded = true
		r.openWithout("b")
		r.must(r.volume.SetCacheMark(logMark))
		for range 4 {
			r.wantMarkAtStart(CacheMark{}, "a")
		}
		r.config.Degraded = false
		r.wantMarkAtStart(logMark)
	})
}

func TestMarksSetApartAreASplitBrainThatPickSettles(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.config.Degraded = true
		r.openWithout("b")
		r.must(r.volume.SetCacheMark(logMark))
		r.openWithout("a")
		r.must(r.volume.SetCacheMark(readMark))
		r.close()
		r.unplug()
		r.refusesToOpen("split brain")
		r.must(Pick(r.config, "a"))
		r.wantMarkAtStart(logMark)
	})
}

func TestAMarkThatCannotBeStoredIsAnError(t *testing.T) {
	withVolume(t, Level0, 2, func(r *rig) {
		r.disks["b"].FailIf(errInjected, isSuperblockWrite)
		r.wantErrno(r.volume.SetCacheMark(logMark), syscall.EIO)
		r.disks["b"].Intercept(nil)
		v := r.volume
		r.close()
		r.refused(func() error { return v.SetCacheMark(readMark) }, errClosed.Error())
	})
}

func TestTheMarkIsReported(t *testing.T) {
	withVolume(t, Level10, 2, func(r *rig) {
		r.must(r.volume.SetCacheMark(logMark))
		arrays, err := scan(r.config.withDefaults())
		r.must(err)
		status, statusErr := json.Marshal(r.volume.Status())
		examined, examineErr := json.Marshal(r.metadata("a"))
		scanned, scanErr := json.Marshal(arrays)
		r.must(errors.Join(statusErr, examineErr, scanErr))
		for _, report := range [][]byte{status, examined, scanned} {
			if !strings.Contains(string(report), `"cache_mark":{"set_uuid":"ab000000-0000-0000-0000-000000000000","epoch":8,"disks":[0,1],"log":true}`) {
				t.Errorf("%s", report)
			}
		}
	})
}

func TestACacheDiskIsNeverOverwritten(t *testing.T) {
	label, header := probe.CacheLabel([16]byte{1}, blockdev.Info{}), []byte(probe.CacheMagic)
	for name, pieces := range map[string]map[int64][]byte{
		"whole":               {0: label, 4096: header, 8192: header},
		"only its label":      {0: label},
		"only a later header": {8192: header},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, Level10, 2, func(r *rig) {
				ssd := r.addBlank("ssd")
				for offset, piece := range pieces {
					ssd.Poke(piece, offset)
				}
				words := []string{"ssd is an ssrd cache disk", "detach it with ssrd uncache"}
				r.config.Force, r.config.Disks = true, []string{"a", "ssd"}
				r.refusesToOpen(words...)
				r.config.Disks, r.config.Spares = []string{"a", "b"}, []string{"ssd"}
				r.refusesToOpen(words...)
				r.refused(func() error { return wipe(r.config.withDefaults(), []string{"ssd"}) }, "cache disk", "nothing was wiped")

				r.config.Spares = nil
				r.open()
				r.config.Spares = []string{"ssd"}
				check := r.untouched("ssd")
				r.restart()
				r.must(r.volume.Fail(1))
				r.idle()
				r.refused(func() error { _, err := r.volume.Replace(1, "ssd", true); return err }, words...)
				check()
			})
		})
	}
}

func TestExamineTellsACacheDisk(t *testing.T) {
	path := filepath.Join(t.TempDir(), "ssd")
	must(t, errors.Join(os.WriteFile(path, probe.CacheLabel([16]byte{1}, blockdev.Info{}), 0o600), os.Truncate(path, 4*mib)))
	if _, err := Examine(path); !errors.Is(err, probe.ErrCacheDisk) {
		t.Error(err)
	}
}
