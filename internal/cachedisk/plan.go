package cachedisk

import (
	"cmp"
	"fmt"
	"log/slog"
	"slices"

	"ssrd/internal/base/bytesize"
	"ssrd/internal/cachedisk/internal/writelog"
	"ssrd/internal/disk/advice"
	"ssrd/internal/disk/member"
	"ssrd/internal/disk/overwrite"
	"ssrd/raid"
)

// Plan is what would become of an array's cache disks.
type Plan struct {
	// Effects has one for each disk, and then those on the log.
	Effects []raid.Effect
	// Loss has the bad blocks that a start would carry along, or what Salvage would give up. Blocks
	// that the members cannot take show only once they are written.
	Loss Loss
}

// Check is the decision of Open or Salvage, not carried out. It reads the whole log. It writes nothing
// and takes no lock, so the array may be in use.
func Check(volumeConfig raid.Config, config Config, aim Aim) (raid.Preview, Plan, error) {
	if err := validate(volumeConfig, config); err != nil {
		return raid.Preview{}, Plan{}, err
	}
	options := member.Options{Shared: true, Rehearsal: !volumeConfig.ReadOnly && !aim.salvages()}
	policy := unattended()
	policy.hangTimeout = cmp.Or(volumeConfig.HangTimeout, defaultHangTimeout)
	a := &admission{volumeConfig: volumeConfig, config: config, aim: aim, opener: opener{options, config.OpenDisk, policy}, logger: volumeConfig.Logger}
	if a.logger == nil {
		a.logger = slog.New(slog.DiscardHandler)
	}
	defer a.close()
	var asked, changing bool
	var verdict error
	volumeConfig.AdmitCache = func(array [16]byte, mark raid.CacheMark) error {
		if !asked || mark != a.mark { // raid.Check asks again after a refusal
			changing, verdict = a.admitBesideServer(array, mark)
		}
		asked = true
		return verdict
	}
	preview, err := raid.Check(volumeConfig)
	if err != nil {
		return raid.Preview{}, Plan{}, err
	}
	plan := a.plan(changing)
	if aim == Detach && !plan.Loss.None() {
		return raid.Preview{}, Plan{}, a.refuseBadBlocks(fmt.Errorf("%ws", writelog.ErrBadBlock), plan.Loss.Lost)
	}
	return preview, plan, nil
}

// admitBesideServer reads a damaged log twice, since one that a server is writing looks damaged too.
func (a *admission) admitBesideServer(array [16]byte, mark raid.CacheMark) (changing bool, err error) {
	if err = a.admit(array, mark); a.recovered == nil || a.expectedLoss().None() {
		return false, err
	}
	tail, head := a.recovered.Tail, a.recovered.Head
	if err = a.admit(array, mark); a.recovered == nil || a.recovered.Tail == tail && a.recovered.Head == head {
		return false, err
	}
	a.recovered.Damage = writelog.Damage{}
	return true, a.verdict()
}

// CheckDetach says what Detach would do, or why it would fail if nothing changes.
func (c *Cache) CheckDetach() (effects []raid.Effect, err error) {
	status := c.Status()
	if err := c.checkDrainable(); err != nil || status.State == StateDetached {
		return nil, err
	}
	for _, d := range c.disks {
		effects = append(effects, d.effectOfLeaving())
	}
	if status.Log.CapacityBytes > 0 {
		effects = append(effects, drainEffect(status.Log.DirtyBytes))
	}
	return effects, nil
}

func (c *Cache) checkDrainable() error {
	switch status := c.Status(); {
	case status.Log.BadBytes > 0:
		return c.refuseBadBlocks(fmt.Errorf("%ws", writelog.ErrBadBlock))
	case status.State == StateStuck:
		return fmt.Errorf("drain the write log: %s", status.Problem)
	}
	return nil
}

const leftBlank = "is left blank"

func drainEffect(dirtyBytes int64) raid.Effect {
	return raid.Effect{Disk: "the write log", Action: fmt.Sprintf("holds %s, which goes to the members", bytesize.Format(dirtyBytes))}
}

func (a *admission) plan(changing bool) Plan {
	p := Plan{Loss: a.expectedLoss()}
	for _, d := range a.disks {
		p.Effects = append(p.Effects, a.effectOn(d))
	}
	if a.mark.Log || !p.Loss.None() {
		p.Effects = append(p.Effects, a.effectOnLog(changing, p.Loss))
	}
	if a.config.Mode == WriteBack && !a.volumeConfig.ReadOnly && slices.ContainsFunc(a.disks, func(d *disk) bool { return !d.writable() || !d.drive.Sound() }) {
		p.Effects = append(p.Effects, raid.Effect{Disk: "write-back", Action: "is off without every cache disk, so writes go through to the members"})
	}
	return p
}

func (a *admission) effectOnLog(changing bool, loss Loss) raid.Effect {
	effect := drainEffect(0)
	switch {
	case changing:
		effect.Action = "is being written by a server, so it cannot be checked"
	case a.recovered == nil:
		effect.Action = "is given up"
	case a.volumeConfig.ReadOnly:
		effect.Action = fmt.Sprintf("holds %s, which is served and stays there", bytesize.Format(a.recovered.DirtyBytes()))
	default:
		effect = drainEffect(a.recovered.DirtyBytes())
	}
	if a.aim.salvages() {
		effect.GivesUp = loss.summary()
	}
	return effect
}

func (a *admission) effectOn(d *disk) raid.Effect {
	effect := raid.Effect{Disk: d.name}
	onlyRead := a.aim.salvages() || a.volumeConfig.ReadOnly
	switch {
	case d.drive == nil:
		effect.Action = "is not used: " + advice.Explain(d.problem).Line()
	case onlyRead && d.source:
		effect.Action = "is only read"
	case onlyRead:
		effect.Action = "is not used"
	case !d.writable():
		effect.Action = "is only read: " + d.trouble().Error()
	case a.aim == Detach:
		effect.Action, effect.GivesUp = leftBlank, d.givesUp
	case d.current:
		effect.Action = "goes on as a cache disk"
	case a.recovered != nil:
		effect.Action, effect.GivesUp = "becomes a cache disk, with a copy of the write log", d.givesUp
	default:
		effect.Action, effect.GivesUp = "becomes an empty cache disk", d.givesUp
	}
	if d.origin == overwrite.Found {
		effect.Action = "was found unlisted, and " + effect.Action
	}
	return effect
}
