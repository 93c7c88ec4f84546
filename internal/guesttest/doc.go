// Package guesttest runs the real binary against a real kernel: Debian's, under
// QEMU, since few build hosts have the NBD driver or disks to spare.
//
// One guest boots, and runs each script of testdata in turn as a subtest. It uses
// the host's /usr, read-only, for fio, mkfs and the rest, and has no network but
// its own loopback. It needs neither root nor KVM, but does need a Debian host on
// amd64. The first run downloads the kernel into the user's cache folder.
//
// The processor is emulated, so timings mean nothing. -short skips it all.
package guesttest
