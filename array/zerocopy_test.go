package array

import (
	"bytes"
	"testing"

	"ssrd/internal/disk/blockdev"
)

// keeper holds on to what it is lent.
type keeper struct {
	blockdev.Waiter
	parts   [][]byte
	release func()
}

func (k *keeper) DoneInPlace(parts [][]byte, release func()) {
	k.parts, k.release = parts, release
	k.Done(nil)
}

func borrow(t *testing.T, a *Array, length int, offset int64) *keeper {
	k, p := &keeper{Waiter: blockdev.NewWaiter()}, make([]byte, length)
	a.StartReadInPlace(p, offset, k)
	must(t, a.await(k.Waiter))
	if k.release == nil {
		k.parts = [][]byte{p}
	} else {
		t.Cleanup(k.release)
	}
	return k
}

func TestLoansOutliveWritesAndHoldUpNoRead(t *testing.T) {
	const cacheBytes, loanBytes = 36 * mib, 1 * mib // a MiB more for reads than the longest slice
	a, disk := overTestDisks(t, Options{CacheBytes: cacheBytes})
	random := seeded(t, 0)
	old := make([]byte, 2*mib)
	for i := 0; i < len(old); i += 97 {
		old[i] = byte(random.Uint32())
	}
	disk.Poke(old, 0)
	expectRead(t, a, old[5*page:][:page], 5*page) // its frame lies apart from its neighbours'

	const offset, length = 700, 300 * kib
	var keepers []*keeper
	lentBytes := 0
	for i := range 5 {
		k := borrow(t, a, length, int64(offset+i*length))
		if keepers = append(keepers, k); k.release != nil {
			lentBytes += length
		}
	}
	if lentBytes != loanBytes/length*length || len(keepers[0].parts) < 2 {
		t.Errorf("%d bytes were lent, the first read in %d parts", lentBytes, len(keepers[0].parts))
	}

	for value := range byte(5) { // turns the whole cache over
		write(t, a, filled(value, 8*mib), 0)
		expectRead(t, a, filled(value, 8*mib), 0)
	}
	for i, k := range keepers {
		if !bytes.Equal(bytes.Join(k.parts, nil), old[offset+i*length:][:length]) {
			t.Errorf("read %d is wrong", i)
		}
	}
}

func TestEndOfALoanAdmitsWaitingReads(t *testing.T) {
	a, disk := overTestDisks(t, Options{CacheBytes: 36 * mib, Prefetch: "none"})
	k := &keeper{Waiter: blockdev.NewWaiter()}
	a.StartReadInPlace(make([]byte, mib), 0, k)
	must(t, a.await(k.Waiter))
	held := disk.Hold(isRead)
	_, slow := startRead(a, 7*mib, mib)
	_, waiting := startRead(a, 2*mib, 8*mib) // on the other disk
	if len(waiting) > 0 || a.admission.main.waiting.Len() == 0 {
		t.Fatal("the read should not have fitted the budget")
	}
	k.release()
	must(t, <-waiting)
	disk.Intercept(nil)
	(<-held).Run()
	must(t, <-slow)
}
