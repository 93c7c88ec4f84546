// Package simulation runs the whole stack in virtual time, over test disks that fail, lie and
// lose their power. docs/simulation.md says what it does and what it requires.
package simulation
