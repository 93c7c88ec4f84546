package config

import (
	"errors"
	"os"
	"strings"

	"ssrd/internal/base/commalist"
)

// List is a flag that holds disks, parted by commas. It may be repeated, and a name may be
// quoted as commalist does.
type List []string

// Set adds the items in text. An empty one is most likely an unset shell variable,
// and leaving it out could create an array with too few disks.
func (l *List) Set(text string) error {
	var names []string
	for rest, more := text, !isBlank(text); more; {
		var item string
		var quoted bool
		switch item, rest, quoted, more = commalist.Cut(rest); {
		case quoted:
			names = append(names, item)
		case isBlank(item):
			return errors.New("it has an empty item; remove the stray comma, or name the disk")
		default:
			names = append(names, splitCommas(item)...)
		}
	}
	*l = append(*l, names...)
	return nil
}

func (l *List) String() string { return commalist.Join(*l) }

// Type names the flag's argument in help.
func (*List) Type() string { return "list" }

func isBlank(text string) bool { return strings.TrimSpace(text) == "" }

func splitCommas(text string) []string {
	var items []string
	for item := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == ',' || r == '\n' }) {
		if item = strings.TrimSpace(item); item != "" {
			items = append(items, item)
		}
	}
	return items
}

// splitSetting also reads "sdb sdc", unless that is the name of a file.
func splitSetting(text string) []string {
	items := splitCommas(text)
	if len(items) != 1 || strings.Contains(text, ",") {
		return items
	}
	if _, err := os.Lstat(items[0]); err == nil {
		return items
	}
	return strings.Fields(text)
}
