// Package brake throttles a predictor whose prefetches go unread.
//
// The predictor has an account. Every byte sent to the disks costs one credit,
// every prefetched byte that is read earns two, and a plan is cut to the credit in
// hand. So a predictor that is right more than half the time runs free, and one
// that is not runs dry. A trickle of credit, in proportion to the reads it is
// shown, lets it keep probing; once the probes are read its credit doubles with
// each round, and it is soon back at full depth.
//
// Reported waste plays no part. It is known only at eviction, which in a large
// cache comes gigabytes after the mistake.
//
// A braked predictor is not told what was cut from its plan. It must ask again
// when a read that it had planned for misses.
package brake
