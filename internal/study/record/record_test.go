package record

import (
	"bytes"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/rig/bubble"
	"ssrd/internal/rig/testtool"
	"ssrd/internal/study/trace"
)

// fakeDisk holds roomBytes, and hangs until unstuck is closed.
type fakeDisk struct {
	bytes.Buffer
	roomBytes int
	unstuck   chan struct{}
}

func (d *fakeDisk) Write(p []byte) (int, error) {
	if d.unstuck != nil {
		<-d.unstuck
	}
	n, _ := d.Buffer.Write(p[:min(len(p), d.roomBytes-d.Len())])
	if n < len(p) {
		return n, syscall.ENOSPC
	}
	return n, nil
}

func (d *fakeDisk) Truncate(sizeBytes int64) error {
	d.Buffer.Truncate(int(sizeBytes))
	return nil
}

func (*fakeDisk) Close() error { return nil }

func (d *fakeDisk) events(t *testing.T) (events []trace.Event) {
	reader, err := trace.Load(&d.Buffer, trace.Options{})
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = reader.Close() }()
	for event, err := reader.Next(); err == nil; event, err = reader.Next() {
		events = append(events, event)
	}
	return events
}

func TestRecordingReadsBack(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		want := []trace.Event{
			{Time: 0, Op: trace.Read, Offset: 512, Length: 4096},
			{Time: time.Second, Op: trace.Write, Offset: 1 << 40, Length: 512},
			{Time: 2 * time.Second, Op: trace.Trim, Length: 1 << 31},
			{Time: 3 * time.Second, Op: trace.Flush},
		}
		disk := &fakeDisk{roomBytes: 1 << 20}
		recorder := start(disk, "log", nil)
		for _, event := range want {
			recorder.Record(event.Op, event.Offset, event.Length)
			time.Sleep(time.Second)
		}
		synctest.Wait()
		if !strings.Contains(disk.String(), "sync") {
			t.Error("a kill now would lose requests that are a second old")
		}
		if err := recorder.Close(); err != nil {
			t.Fatal(err)
		}
		if got := disk.events(t); !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

func TestHungDiskStallsNobody(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		disk := &fakeDisk{roomBytes: 1 << 30, unstuck: make(chan struct{})}
		recorder := start(disk, "log", nil)
		synctest.Wait()
		for range queueEvents + 7 {
			recorder.Record(trace.Read, 0, 512)
		}
		if err := recorder.Close(); err == nil || !strings.Contains(err.Error(), "incomplete") {
			t.Errorf("Close on a hung disk gave %v", err)
		}
		close(disk.unstuck)
		if err := recorder.Close(); err == nil || !strings.Contains(err.Error(), "lacks 7 requests") {
			t.Errorf("Close gave %v", err)
		}
	})
}

func TestFullDiskLeavesWholeLines(t *testing.T) {
	const line = "0 volume read 0 4096\n"
	bubble.Test(t, func(t *testing.T) {
		disk := &fakeDisk{roomBytes: len(preamble) + 3*len(line) - 2}
		recorder := start(disk, "log", nil)
		for range 10 {
			recorder.Record(trace.Read, 0, 4096)
		}
		if err := recorder.Close(); !errors.Is(err, syscall.ENOSPC) {
			t.Errorf("Close gave %v", err)
		}
		if got := disk.String(); got != preamble+line+line {
			t.Errorf("the log is %q", got)
		}
	})
}

func TestCreateOverwritesNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "member")
	if err := os.WriteFile(path, []byte("data"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Create(path, nil); err == nil || !strings.Contains(err.Error(), "already holds data") {
		t.Errorf("got %v", err)
	}
	if kept, _ := os.ReadFile(path); string(kept) != "data" {
		t.Errorf("the file now holds %q", kept)
	}
}

func TestFioReplaysTheRecording(t *testing.T) {
	testtool.Need(t, "fio")
	folder := t.TempDir()
	if err := os.WriteFile(filepath.Join(folder, "target"), make([]byte, 1<<20), 0o600); err != nil {
		t.Fatal(err)
	}
	recorder, err := Create(filepath.Join(folder, "log"), nil)
	if err != nil {
		t.Fatal(err)
	}
	recorder.Record(trace.Write, 4096, 8192)
	recorder.Record(trace.Flush, 0, 0)
	recorder.Record(trace.Read, 512, 65536)
	if err := recorder.Close(); err != nil {
		t.Fatal(err)
	}
	fio := exec.Command("fio", "--name=replay", "--read_iolog=log", "--replay_redirect=target", "--output-format=json")
	fio.Dir = folder
	output, err := fio.Output()
	type direction struct {
		Bytes int64 `json:"io_bytes"`
	}
	var report struct {
		Jobs []struct{ Read, Write direction }
	}
	if err := errors.Join(err, json.Unmarshal(output, &report)); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	if job := report.Jobs[0]; job.Read.Bytes != 65536 || job.Write.Bytes != 8192 {
		t.Errorf("fio moved %+v", job)
	}
}
