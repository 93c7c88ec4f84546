package raid

import (
	"errors"
	"log/slog"
)

// errChecked ends a creation under Check, at the point where nothing is refused any more.
var errChecked = errors.New("the array could be created")

// Preview is what Open would find.
type Preview struct {
	// Exists is false if Open would create the array, and the rest is then unset.
	Exists bool
	// Status is that of a read-only start.
	Status    Status
	Continues func(run string) bool
}

// Check says why Open would refuse. It writes nothing and takes no lock, so the array may be
// in use.
func Check(config Config) (preview Preview, err error) {
	config = config.withDefaults()
	config.checking, config.Logger, config.OnEvent = true, slog.New(slog.DiscardHandler), func(Event) {}
	// Superblocks that a server is just rewriting can disagree for a moment.
	for range 3 {
		var v *Volume
		if v, err = open(config, opening{}); errors.Is(err, errChecked) {
			return Preview{}, nil
		} else if err == nil {
			return Preview{Exists: true, Status: v.Status(), Continues: v.Continues}, v.Close()
		}
	}
	return Preview{}, err
}
