// Package advice carries the ways out of a refusal as data, so that what a person pastes is
// what the tests run.
package advice

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"ssrd/internal/base/shellquote"
)

// Step is one way out. The steps of a refusal are alternatives.
type Step struct {
	// Purpose is a sentence with no full stop, such as "To keep a.img".
	Purpose string `json:"purpose"`
	// Command is empty for something to be done by hand, such as connecting a disk.
	Command Command `json:"command,omitempty"`
	// GivesUp is a phrase for the data that the step may cost. It is "" only if there is none.
	GivesUp string `json:"gives_up,omitempty"`
}

// String ends with the command, on a line of its own.
func (s Step) String() string {
	text := s.Purpose
	if s.GivesUp != "" {
		text += " (this gives up " + s.GivesUp + ")"
	}
	if len(s.Command) == 0 {
		return text + "."
	}
	return text + ":\n  " + s.Command.String()
}

// Command is a program and its arguments.
type Command []string

// Ssrd returns a command of this program.
func Ssrd(arguments ...string) Command { return append(Command{"ssrd"}, arguments...) }

// Operand spells the name of a file so that it is not taken for a flag.
func Operand(name string) string {
	if strings.HasPrefix(name, "-") {
		return "./" + name
	}
	return name
}

// String can be pasted into a shell.
func (c Command) String() string { return shellquote.Join(c...) }

// rawWord is the JSON form of a word that is not UTF-8, as a file's name need not be.
type rawWord struct {
	Bytes []byte `json:"base64"`
}

// MarshalJSON gives a list of strings, with a rawWord where a string would change the word.
func (c Command) MarshalJSON() ([]byte, error) {
	words := make([]any, len(c))
	for i, word := range c {
		if words[i] = word; !utf8.ValidString(word) {
			words[i] = rawWord{[]byte(word)}
		}
	}
	return json.Marshal(words)
}

// UnmarshalJSON undoes MarshalJSON.
func (c *Command) UnmarshalJSON(text []byte) error {
	var words []json.RawMessage
	if err := json.Unmarshal(text, &words); err != nil {
		return err
	}
	*c = make(Command, len(words))
	for i, word := range words {
		var raw rawWord
		if json.Unmarshal(word, &raw) == nil {
			(*c)[i] = string(raw.Bytes)
		} else if err := json.Unmarshal(word, &(*c)[i]); err != nil {
			return err
		}
	}
	return nil
}

type refusal struct {
	cause error
	// problem is the cause's text, without the steps of refusals within it.
	problem string
	steps   []Step
}

func (r *refusal) Unwrap() error { return r.cause }
func (r *refusal) Error() string { return r.problem + render(r.steps) }

func render(steps []Step) string {
	var text strings.Builder
	for _, step := range steps {
		text.WriteString("\n" + step.String())
	}
	return text.String()
}

// Refuse adds steps to an error, after any that it has, and keeps it for errors.Is. The caller
// gives the least destructive first; those that give up nothing are moved ahead in any case.
//
// The text ends with a command, so wrap the error with a prefix only. After errors.Join or a
// suffix, Refuse with no steps gathers them at the end again.
func Refuse(cause error, steps ...Step) error {
	if cause == nil {
		return nil
	}
	report := Explain(cause)
	return &refusal{cause, report.Problem, ordered(append(report.Advice, steps...))}
}

// Amend changes the steps of an error, for a caller that knows more of the command line.
func Amend(err error, change func(Step) Step) error {
	report := Explain(err)
	if len(report.Advice) == 0 {
		return err
	}
	for i, step := range report.Advice {
		report.Advice[i] = change(step)
	}
	return &refusal{err, report.Problem, ordered(report.Advice)}
}

// ordered makes one step of those that differ only in what they give up, since the command gives up all of that.
func ordered(steps []Step) (result []Step) {
	for _, step := range steps {
		index := slices.IndexFunc(result, func(earlier Step) bool {
			return earlier.String() == step.String() || len(step.Command) > 0 && earlier.Purpose == step.Purpose && slices.Equal(earlier.Command, step.Command)
		})
		if index < 0 {
			result = append(result, step)
		} else if earlier := &result[index]; earlier.GivesUp != step.GivesUp {
			earlier.GivesUp = JoinLosses(earlier.GivesUp, step.GivesUp)
		}
	}
	slices.SortStableFunc(result, func(x, y Step) int { return min(len(x.GivesUp), 1) - min(len(y.GivesUp), 1) })
	return result
}

// JoinLosses makes one phrase for Step.GivesUp of two, of which either may be "".
func JoinLosses(first, second string) string {
	if first == "" || second == "" {
		return first + second
	}
	return first + ", and " + second
}

// Report is an error as it is printed in JSON, or sent over a socket.
type Report struct {
	Problem string `json:"problem"`
	Advice  []Step `json:"advice,omitempty"`
}

// Explain parts an error's text from its steps, however it was wrapped or joined.
func Explain(err error) (report Report) {
	if err == nil {
		return report
	}
	report.Problem = err.Error()
	for _, r := range refusalsIn(err) {
		report.Problem = strings.Replace(report.Problem, r.Error(), r.problem, 1)
		report.Advice = append(report.Advice, r.steps...)
	}
	report.Advice = ordered(report.Advice)
	return report
}

// Line is the error's text on one line, for a status or a log.
func (r Report) Line() string {
	return strings.NewReplacer(":\n  ", ": ", ".\n", ". ", "\n", ". ").Replace(r.Problem + render(r.Advice))
}

// Err is the error that was explained, except to errors.Is.
func (r Report) Err() error { return Refuse(errors.New(r.Problem), r.Advice...) }

// refusalsIn returns the outermost ones, which have the steps of those within.
func refusalsIn(err error) (all []*refusal) {
	switch err := err.(type) { //nolint:errorlint // This is the walk of the tree.
	case *refusal:
		return []*refusal{err}
	case interface{ Unwrap() error }:
		return refusalsIn(err.Unwrap())
	case interface{ Unwrap() []error }:
		for _, part := range err.Unwrap() {
			all = append(all, refusalsIn(part)...)
		}
	}
	return all
}
