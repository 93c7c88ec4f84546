// Package lasting measures what checksums and a restripe cost, on a real volume and model disks in virtual
// time. The processor's time does not count. It is a test because synctest needs one.
//
// By default it is small and quick. This takes in a whole cycle of a large table, and 5 GB of memory:
//
//	go test ./benchmarks/lasting -v -timeout 0 -gib 2048 -minutes 40
package lasting
