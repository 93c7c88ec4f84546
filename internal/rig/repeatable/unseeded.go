//go:build !repeatable

package repeatable

// Enabled reports whether seeds repeat in this build.
const Enabled = false

func beginSeed(uint64) {}
func endSeed()         {}
