package advice

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"reflect"
	"testing"
)

var (
	connect = Step{Purpose: "Connect its mirror"}
	wipe    = Step{Purpose: "To erase it", Command: Ssrd("wipe", "it's here"), GivesUp: "its data"}
)

func TestHarmlessStepsComeFirstAndCommandsLast(t *testing.T) {
	err := Refuse(errors.Join(fmt.Errorf("a: %w; sorry", Refuse(io.EOF, wipe)), Refuse(errors.New("b"), wipe)), connect)
	want := "a: EOF; sorry\nb\nConnect its mirror.\nTo erase it (this gives up its data):\n  ssrd wipe 'it'\\''s here'"
	if err.Error() != want || !errors.Is(err, io.EOF) {
		t.Errorf("got %q, want %q and io.EOF within", err, want)
	}
	if Refuse(nil, wipe) != nil {
		t.Error("advice made an error of none")
	}
}

func TestReportSurvivesJSON(t *testing.T) {
	odd := Step{Purpose: "To use it", Command: Ssrd("replace", "1", "caf\xe9")}
	sent := fmt.Errorf("slot 1: %w", Refuse(io.EOF, wipe, connect, odd))
	text, err := json.Marshal(Explain(sent))
	var got Report
	if err = errors.Join(err, json.Unmarshal(text, &got)); err != nil {
		t.Fatal(err)
	}
	if !reflect.DeepEqual(got, Report{"slot 1: EOF", []Step{connect, odd, wipe}}) || got.Err().Error() != sent.Error() {
		t.Errorf("%s became %+v", text, got)
	}
}

func TestAmendChangesTextAndData(t *testing.T) {
	err := Amend(Refuse(io.EOF, wipe), func(Step) Step { return connect })
	if err.Error() != "EOF\nConnect its mirror." || !reflect.DeepEqual(Explain(err).Advice, []Step{connect}) || !errors.Is(err, io.EOF) {
		t.Errorf("got %q", err)
	}
}

func TestOneCommandNamesAllThatItGivesUp(t *testing.T) {
	other := wipe
	other.GivesUp = "its log"
	steps := Explain(errors.Join(Refuse(io.EOF, wipe), Refuse(io.ErrNoProgress, other))).Advice
	if len(steps) != 1 || steps[0].GivesUp != "its data, and its log" {
		t.Errorf("got %+v", steps)
	}
}
