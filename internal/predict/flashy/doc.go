// Package flashy prefetches forward, backward and strided scans at the pace of their
// readers, after Uppal, Chiang and Huang, "Flashy Prefetching for High-Performance
// Flash Drives".
package flashy
