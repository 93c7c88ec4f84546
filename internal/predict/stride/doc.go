// Package stride is the classic stride prefetcher, as Chakraborttii and Litz use it
// for a baseline in "Learning I/O Access Patterns to Improve Prefetching in SSDs".
//
// The high bits of a read's address hash to one of 128 streams. When a stream's
// last three reads are equally spaced, the next one is prefetched. It looks only
// one read ahead, and two readers in one zone, or in zones that hash alike, hide
// each other. Package flashy has neither limit.
package stride
