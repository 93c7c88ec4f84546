// Package printable keeps names that come from disks and users from acting on a terminal.
package printable

import (
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

// Text returns text as it is, or quoted with escapes if any of it is not printable.
func Text(text string) string {
	if utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return !strconv.IsPrint(r) }) {
		return text
	}
	return strconv.Quote(text)
}

var control = regexp.MustCompile(`[^\P{Cc}\n\t]`)

// Message escapes control characters in place, but for line ends and tabs. All else stays, so that
// a command in the message can be pasted.
func Message(message string) string {
	return control.ReplaceAllStringFunc(message, func(c string) string { return strings.Trim(strconv.Quote(c), `"`) })
}
