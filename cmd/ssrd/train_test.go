package main

import (
	"bytes"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"
)

// writeTrainingTrace writes 1,000 reads that hop by near, near and far, with
// writes in between that must not disturb the pattern.
func writeTrainingTrace(t *testing.T, name string, nearBytes, farBytes int64) {
	t.Helper()
	text := []byte("time,op,offset,size\n")
	offset := int64(4 << 30)
	for i := range 1000 {
		text = fmt.Appendf(text, "%d.5,read,%d,4096\n%d.6,write,%d,4096\n", i, offset, i, i*i*512)
		offset += []int64{nearBytes, nearBytes, farBytes}[i%3]
	}
	if err := os.WriteFile(name, text, 0o600); err != nil {
		t.Fatal(err)
	}
}

const quickTraining = " --width 6 --batch 2 --look-back 12 --learning-rate 0.02 --epochs 6"

func runTrain(arguments string) (stdout, stderr string, err error) {
	var out, errOut bytes.Buffer
	cmd := newRootCommand()
	cmd.SetArgs(strings.Fields("train " + arguments))
	cmd.SetOut(&out)
	cmd.SetErr(&errOut)
	err = cmd.Execute()
	return out.String(), errOut.String(), err
}

func TestTrainLearnsScoresAndMaps(t *testing.T) {
	t.Chdir(t.TempDir())
	writeTrainingTrace(t, "a.csv", 1<<20, -5<<20)
	writeTrainingTrace(t, "b.csv", -2<<20, 17<<20)
	const predicted = `(?s)last 300 reads.*naive +0\.6.*stride .*markov chain +0\.000 +-.*ssr .*lstm +0\.9[89]`
	for _, c := range []struct{ arguments, stdout, stderr string }{
		{"a.csv" + quickTraining, predicted, `(?s)training on 700 reads.*epoch 6/6: loss`},
		{"b.csv --map-from lstm.model --model b.model", predicted, ``},
		{"a.csv --holdout 0% --max-reads 400" + quickTraining, `^Wrote "lstm.model".*\n$`, `(?s)first 400 of 1000 reads.*training on 400 reads`},
	} {
		stdout, stderr, err := runTrain(c.arguments)
		if err != nil || !regexp.MustCompile(c.stdout).MatchString(stdout) || !regexp.MustCompile(c.stderr).MatchString(stderr) {
			t.Fatalf("train %s: error %v\n%s\n%s", c.arguments, err, stderr, stdout)
		}
	}
}

func TestTrainRefusesBeforeItWritesAnything(t *testing.T) {
	t.Chdir(t.TempDir())
	writeTrainingTrace(t, "a.csv", 1<<20, -5<<20)
	if err := os.WriteFile("writes.csv", []byte("time,op,offset,size\n0.5,write,0,4096\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, _, err := runTrain("a.csv" + quickTraining); err != nil {
		t.Fatal(err)
	}
	contents := func() (all string) {
		entries, _ := os.ReadDir(".")
		for _, entry := range entries {
			data, _ := os.ReadFile(entry.Name())
			all += entry.Name() + string(data)
		}
		return all
	}
	before := contents()
	for arguments, want := range map[string]string{
		"":                                 "name one trace",
		"absent.csv":                       "absent.csv",
		"writes.csv":                       "no reads",
		"a.csv --model a.csv":              "not a model",
		"a.csv --model absent/m":           `create a file in "absent"`,
		"a.csv --width 0":                  "from 1 to 1024",
		"a.csv --holdout 0.3":              "whole percentage",
		"a.csv --holdout 99":               "at least 202",
		"a.csv --max-reads 0":              "max-reads",
		"a.csv --map-from ./lstm.model":    "mapped from",
		"a.csv --map-from writes.csv -o m": "not an LSTM model",
		"a.csv --map-from lstm.model -o m --width 8": "--width has no effect",
	} {
		if _, stderr, err := runTrain(arguments); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(stderr, "epoch") {
			t.Errorf("train %s: error %v, want %q in it\n%s", arguments, err, want, stderr)
		}
	}
	if contents() != before {
		t.Error("a file was made or changed")
	}
}
