package printable

import "github.com/dustin/go-humanize"

// Count gives "1 block" or "1,024 blocks".
func Count[N int | int64](count N, noun string) string {
	if count != 1 {
		noun += "s"
	}
	return humanize.Comma(int64(count)) + " " + noun
}
