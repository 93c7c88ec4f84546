// Package commalist writes names as one argument, parted by commas. A name that would not survive
// that is put in double quotes, with its own doubled, as in CSV.
package commalist

import (
	"regexp"
	"strings"
)

var quotedItem = regexp.MustCompile(`^"((?:[^"]|"")*)"(?:,|$)`)

func needsQuotes(name string) bool {
	return strings.ContainsAny(name, ",\n") || strings.HasPrefix(name, `"`) || strings.TrimSpace(name) != name
}

// Join returns the argument for names.
func Join(names []string) string {
	items := make([]string, len(names))
	for i, name := range names {
		if items[i] = name; needsQuotes(name) {
			items[i] = `"` + strings.ReplaceAll(name, `"`, `""`) + `"`
		}
	}
	return strings.Join(items, ",")
}

// Cut takes the first item off an argument, and reports whether it was in quotes and whether a comma
// followed it. Quotes that Join would not have written are part of the name.
func Cut(text string) (item, rest string, quoted, more bool) {
	if match := quotedItem.FindStringSubmatch(text); match != nil {
		if name := strings.ReplaceAll(match[1], `""`, `"`); needsQuotes(name) {
			return name, text[len(match[0]):], true, strings.HasSuffix(match[0], ",")
		}
	}
	item, rest, more = strings.Cut(text, ",")
	return item, rest, false, more
}
