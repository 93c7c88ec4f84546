// Package predicttest runs predictors against text scripts.
//
// A script has one command on a line. What the command printed follows it, indented
// by a tab. Lines that start with # are comments. Sizes are binary, as in 4K.
//
//	read OFFSET LENGTH             one read; prints its fate and the plan
//	scan OFFSET LENGTH STEP COUNT  reads STEP apart, which may be negative; prints totals
//	noise SEED LENGTH COUNT        seeded random reads; prints totals
//	claimed OFFSET LENGTH          a read that SSR claims, so it is only reported
//	every DURATION                 the time between reads from now on (at first 1ms)
//	latency DURATION               the time a prefetch takes from now on (at first 0s)
//	utilisation SHARE              how busy the disks are from now on (at first 0)
//	evict                          empties the cache, which otherwise keeps everything
//
// A predictor that is a fmt.Stringer has its state printed after each command that
// reads. Set UPDATE_SCRIPTS=1 to rewrite the output, and then read the diff.
package predicttest
