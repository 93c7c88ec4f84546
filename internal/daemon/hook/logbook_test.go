package hook

import (
	"errors"
	"testing"
	"time"

	"ssrd/internal/rig/bubble"
)

func TestARestartingServerTellsOfItsTroubleOnceADay(t *testing.T) {
	folder := t.TempDir()
	bubble.Test(t, func(t *testing.T) {
		open := func() *Logbook {
			l, err := OpenLogbook(folder, "settings")
			if err != nil {
				t.Fatal(err)
			}
			return l
		}
		l := open()
		if _, err := OpenLogbook(folder, "settings"); !errors.Is(err, ErrRunning) || l.Crashed() {
			t.Fatalf("a second opening gave %v; crashed: %v", err, l.Crashed())
		}
		l.NoteServing("down")
		_ = l.file.Close() // as a kill does
		for _, c := range []struct {
			wait   time.Duration
			detail string
			news   bool
		}{
			{0, "no disks", true}, {time.Second, "no disks", false}, {time.Second, "no log", false},
			{changePeriod, "no disks", false}, {0, "no log", true}, {repeatPeriod, "no log", true},
		} {
			time.Sleep(c.wait)
			if l = open(); !l.Crashed() || l.IsNews(Event{Kind: "down", Detail: c.detail}) != c.news {
				t.Errorf("%+v; crashed: %v", c, l.Crashed())
			}
			l.Close()
		}
		l = open()
		l.NoteServing("down")
		l.Close()
		if l = open(); l.Crashed() || !l.IsNews(Event{Kind: "down", Detail: "no log"}) {
			t.Error("a server that served and stopped has not put the trouble to rest")
		}
		l.Close()
	})
}
