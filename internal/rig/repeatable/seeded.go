//go:build repeatable

package repeatable

import "runtime"

// Enabled reports whether seeds repeat in this build.
const Enabled = true

// Only the overlay's runtime has these.
var beginSeed, endSeed = runtime.BeginSeed, runtime.EndSeed
