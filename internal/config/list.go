package config

import (
	"os"
	"strings"
)

// List is a flag that holds disks, parted by commas. It may be repeated.
type List []string

// Set adds the items in text.
func (l *List) Set(text string) error {
	*l = append(*l, splitCommas(text)...)
	return nil
}

func (l *List) String() string { return strings.Join(*l, ",") }

// Type names the flag's argument in help.
func (*List) Type() string { return "list" }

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
