// Package hint speeds up scattered reads from an NBD export, for an application
// that knows them in advance.
//
// The application gives a [Reader] its coming reads as a list, and then reads
// as usual. The Reader announces them to the server a window at a time, with
// standard NBD_CMD_CACHE requests, so that the disks can take each window in
// one sweep instead of a seek for every read. The design follows libprefetch.
//
// A larger window saves more seeks, until it outgrows the server's cache. NBD
// cannot ask what is cached, so the Reader goes by how long its reads take: the
// window grows by a step while they are quick, and halves when they are not.
//
// Hints are advice. A wrong list costs time, and never changes what is read.
package hint
