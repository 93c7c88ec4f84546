// Package simulation runs the whole stack in virtual time, over test disks that fail, lie and
// lose their power. docs/simulation.md says what it does and what it requires.
//
// After each event the world waits for every goroutine to block, and then judges what has
// happened. Requests are watched wherever they pass. The files are:
//
//	level       driven by                 judged by
//	clients     client, workload          history (what was promised), excuses
//	the volume  the layers above, at tap  history (what was stored), excuses
//	members     disk, remote, damage,     copies (which disks hold a block), overwrite,
//	            sumlog                    trust (where damage may go unnoticed), striping (where a block is)
//	cache disks cachedisk, cachedamage    logcopies (which hold the log), logwatch
//
// The other files drive it:
//
//	driver     the flags, and the seeds that they ask for
//	scenario   what a seed chooses before the first start
//	limits     the bounds that it lowers, and the signs that they overflow
//	scheduler  which request a disk completes next; complete says how
//	life       from a start to its cut; start, refusal, ending and outage have its parts
//	recovery   the last start, after which all must be well
//	drill      one more fault after that, with no excuse; restore has those with snapshots
//	salvage    bad blocks in the log, and the advice of refusals for cache disks
//	operator   replace, fail, scrub, grow and the like
//	restripe   adding members, in every fifth seed; mixedstripes picks among disks that were left behind
//	workshop   the operator's mistakes, made on copies of the disks
//	tally      the situations that must be reached, and the excuses
package simulation
