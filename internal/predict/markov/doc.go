// Package markov learns which read follows which, after Xu et al., "An Efficient
// Resource-Optimized Learning Prefetcher for Solid State Drives".
//
// Each 4 KiB page at which a read has started has one record: a majority vote on
// the read that comes next. A vote for the holder adds one to its score, a vote for
// another takes one away, and at zero the challenger takes over. The holder is
// prefetched while score/count is at least a half, which a successor with a
// probability of 75% always reaches.
//
// Beyond the paper, it learns and predicts at once, old votes fade, and it follows
// the chain of successors further the longer the reads keep to it. One read ahead
// would hide nothing from a client that does not pause.
//
// There is one chain for the volume, so clients that run at once and interleave
// differently each time teach it nothing. What it has learnt is lost at a restart.
package markov
