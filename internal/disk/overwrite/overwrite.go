// Package overwrite decides whether a disk may be written, and says what that would destroy.
// Every path that writes to a member, a spare or a cache disk asks it first. It does no I/O.
//
// A disk is written only if it is blank, or is shown to be the array's own and merely behind,
// or the operator has named it and forced it. The caller's part is to say what it has shown:
// when in doubt between two contents, it gives the one that is harder to overwrite.
package overwrite

// Content is what is on a disk, and whose it is.
type Content uint8

const (
	// Unreadable is a disk of which nothing is known.
	Unreadable Content = iota
	// Blank also covers a disk that ssrd had only begun to prepare.
	Blank
	// Expendable is a cache disk with no write log.
	Expendable
	// Behind is the array's own disk, as the array left it. It is current, or need only catch up.
	Behind
	// Stale is the array's own and holds nothing that the array lacks, but is not as the array
	// left it. It could be somebody's copy.
	Stale
	// Retired was given up by the array before it was complete, and has no place there any more.
	Retired
	// Needed may have the only copy of some data: a write log, or blocks that the members have lost.
	Needed
	// Diverged bears the array's name, but is not shown to be merely behind: it may be a clone's
	// disk, a backup, or one side of a split.
	Diverged
	// InService is being served from.
	InService
	// OtherArray is a member or cache disk of another array, or of any array if there is none to compare with.
	OtherArray
	// Unintelligible has ssrd's metadata, damaged or of a later version.
	Unintelligible
	// Foreign is anything else, also if it was written over a disk of ssrd's.
	Foreign
)

// Origin is how ssrd came by a disk. Each is trusted more than the one before.
type Origin uint8

const (
	// Found is a disk that a search turned up.
	Found Origin = iota
	// Listed is in the settings, which may be old, under a name that may lead elsewhere by now.
	Listed
	// Named was given to this very command as a disk to write to. So are the disks of a new array.
	Named
)

// Request is the evidence.
type Request struct {
	Content Content
	Origin  Origin
	// Forced counts only for a disk that is Named.
	Forced bool
	// Wipe asks to leave the disk blank, and not to use it.
	Wipe bool
}

// Verdict allows a write, or says what it lacks.
type Verdict uint8

const (
	// Never is not changed by anything that the operator can say.
	Never Verdict = iota
	// NeedsWipe keeps one slip from destroying an array: it takes a command of its own.
	NeedsWipe
	// NeedsForce is for a disk that must be Named and Forced.
	NeedsForce
	// NeedsName is for a disk that must be Named.
	NeedsName
	// NeedsListing is for a disk that must be Listed or Named.
	NeedsListing
	// Allowed lets the disk be written.
	Allowed
)

// Decision is the answer.
type Decision struct {
	Verdict Verdict
	// Destroys is what a write would cost, allowed or not: a phrase to go before "on DISK", or "".
	Destroys string
}

// Allowed reports whether the disk may be written.
func (d Decision) Allowed() bool { return d.Verdict == Allowed }

// rules say what it takes to use a disk, and to wipe it.
var rules = [...]struct {
	use, wipe Verdict
	destroys  string
}{
	Unreadable:     {Never, Never, "whatever is"},
	Blank:          {NeedsListing, NeedsName, ""},
	Expendable:     {NeedsListing, NeedsName, ""},
	Behind:         {Allowed, NeedsName, ""},
	Stale:          {NeedsListing, NeedsName, "an older state of the array's data"},
	Retired:        {NeedsName, NeedsName, "an incomplete copy of the array's data"},
	Needed:         {NeedsForce, NeedsForce, "what may be the only copy of some of the array's data"},
	Diverged:       {NeedsForce, NeedsName, "another version of the array's data"},
	InService:      {Never, Never, "the data being served"},
	OtherArray:     {NeedsWipe, NeedsName, "a share of an array's data"},
	Unintelligible: {NeedsWipe, NeedsName, "a share of an array's data"},
	Foreign:        {NeedsForce, Never, "the other data"},
}

// Decide answers a request.
func Decide(r Request) Decision {
	rule := rules[r.Content]
	decision := Decision{rule.use, rule.destroys}
	if r.Wipe {
		if decision.Verdict = rule.wipe; r.Content == Behind {
			decision.Destroys = rules[OtherArray].destroys
		}
	}
	switch v := decision.Verdict; {
	case v == NeedsListing && r.Origin >= Listed, v == NeedsName && r.Origin == Named, v == NeedsForce && r.Origin == Named && r.Forced:
		decision.Verdict = Allowed
	}
	return decision
}
