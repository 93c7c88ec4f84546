package raid

// SetWorn gives a member the wear that it had before it was last opened, or clears that. It does nothing
// unless the slot's member has that MemberStatus.UUID, and has been open.
func (v *Volume) SetWorn(memberUUID string, worn bool) {
	for _, c := range v.roster.members() {
		switch {
		case c.Link == nil || c.Record().Member.String() != memberUUID:
		case worn:
			c.Link.MarkWorn()
		default:
			c.Link.ForgetWear()
		}
	}
}
