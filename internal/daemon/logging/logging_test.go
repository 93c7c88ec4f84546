package logging

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"ssrd/internal/rig/bubble"
)

type lines chan string

func (l lines) Write(line []byte) (int, error) {
	l <- string(line)
	return len(line), nil
}

func (l lines) take() (text string) {
	for len(l) > 0 {
		text += <-l
	}
	return text
}

func TestFloodIsCountedAndHidesNothingElse(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		output := make(lines, 2000)
		logger, err := New(output, "json", "info")
		if err != nil {
			t.Fatal(err)
		}
		for i := range 1000 {
			logger.With("slot", 1).Warn("read failed", "try", i)
		}
		logger.Error("member failed")
		if text := output.take(); strings.Count(text, "read failed") != recordsPerWindow || !strings.Contains(text, "member failed") {
			t.Fatal(text)
		}
		time.Sleep(windowLength + time.Second)
		logger.Warn("read failed", "try", "later")
		if text := output.take(); !strings.Contains(text, `"slot":1,"try":999,"suppressed":990`) || !strings.Contains(text, "later") {
			t.Fatal(text)
		}
	})
}

func TestUnknownSettings(t *testing.T) {
	for _, settings := range [][2]string{{"xml", "info"}, {"text", "loud"}} {
		if _, err := New(nil, settings[0], settings[1]); err == nil {
			t.Errorf("%v was accepted", settings)
		}
	}
}

func TestBlockedOutputBlocksNoLogger(t *testing.T) {
	bubble.Test(t, func(t *testing.T) {
		output := make(lines)
		queue := NewQueue(output)
		logger, err := New(queue, "json", "debug")
		if err != nil {
			t.Fatal(err)
		}
		logger.Info("held by the output")
		synctest.Wait()
		for range queuedRecords + 5 {
			logger.Info("flood")
		}
		if first, second := <-output, <-output; !strings.Contains(first, "held") || !strings.Contains(second, `"count":5`) {
			t.Error(first, second)
		}
		for range queuedRecords {
			<-output
		}
		queue.Close()
	})
}
