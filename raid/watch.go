package raid

import (
	"fmt"
	"slices"
	"time"

	"ssrd/internal/disk/drive"
	"ssrd/raid/internal/membership"
)

// watchPeriod is how often the members are compared.
const watchPeriod = 2 * time.Second

// watchMembers wakes the members together, and reports those that become slow.
func watchMembers(v *Volume) {
	for v.background.Sleep(watchPeriod) {
		active := slices.DeleteFunc(v.roster.members(), func(c *membership.Copy) bool { return c.State != membership.Active })
		drives := make([]*drive.Drive, len(active))
		for i, c := range active {
			drives[i] = c.Link.Drive
		}
		drive.WakeTogether(drives)
		for _, slow := range drive.FindSlow(drives) {
			c := active[slow.Index]
			detail := fmt.Sprintf("a read takes %v, and %v on the others", slow.Own.Round(time.Microsecond), slow.Usual.Round(time.Microsecond))
			v.config.Logger.Warn("a member is slow", "slot", c.Slot, "disk", c.Name, "reason", detail)
			v.config.OnEvent(Event{EventMemberSlow, c.Slot, c.Name, detail})
		}
	}
}
