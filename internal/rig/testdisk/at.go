package testdisk

import "time"

// At calls f in a goroutine of its own, once a time has come. It sets no timer that is due already: two
// threads that do so at once in a synctest bubble crash the race detector of Go 1.26.
func At(when time.Time, f func()) {
	if wait := time.Until(when); wait > 0 {
		time.AfterFunc(wait, f)
	} else {
		go f()
	}
}
