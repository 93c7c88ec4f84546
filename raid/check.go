package raid

import (
	"errors"
	"log/slog"

	"ssrd/raid/internal/superblock"
)

// Effect is what a command does to one disk.
type Effect struct {
	Disk string `json:"disk"`
	// Action is a phrase to follow the disk's name.
	Action string `json:"action"`
	// GivesUp names the data that is lost by it, if any.
	GivesUp string `json:"gives_up,omitempty"`
}

func (e Effect) String() string {
	if e.GivesUp == "" {
		return e.Disk + " " + e.Action
	}
	return e.Disk + " " + e.Action + " (this gives up " + e.GivesUp + ")"
}

// Preview is what Open would find.
type Preview struct {
	// Exists is false if Open would create the array, and only Effects is then set.
	Exists bool
	// Status is that of a read-only start, but that members which would catch up are rebuilding.
	Status    Status
	Continues func(run string) bool
	// Effects has each disk but the members that would serve as they are.
	Effects []Effect
}

// errChecked ends a creation that is only previewed, at the point where nothing is refused any more.
var errChecked = errors.New("the array could be created")

// Check says why Open would refuse, or else what it would do. It writes nothing and takes no lock,
// so the array may be in use.
func Check(config Config) (preview Preview, err error) {
	config = config.withDefaults()
	config.checking, config.Logger, config.OnEvent = true, slog.New(slog.DiscardHandler), func(Event) {}
	// Superblocks that a server is just rewriting can disagree for a moment.
	for range 3 {
		if preview, err = check(config, opening{}); err == nil {
			break
		}
	}
	return preview, err
}

func check(config Config, how opening) (preview Preview, err error) {
	var catchingUp []int
	how.preview = func(made *decision, effects []Effect) {
		if preview.Effects = effects; made == nil || config.ReadOnly {
			return
		}
		for _, seat := range made.Seats {
			if !seat.Extra && seat.State == superblock.Rebuilding {
				catchingUp = append(catchingUp, seat.Index)
			}
		}
	}
	v, err := open(config, how)
	if errors.Is(err, errChecked) {
		return preview, nil
	} else if err != nil {
		return Preview{}, err
	}
	preview.Exists, preview.Status, preview.Continues = true, v.Status(), v.Continues
	for _, slot := range catchingUp {
		m := &preview.Status.Members[slot]
		preview.Status.State, m.State, m.Problem = StateRebuilding, MemberRebuilding, ""
	}
	return preview, v.Close()
}
