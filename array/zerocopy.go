package array

// A zero-copy read lends the cache's own memory to the caller, which is called a loan.
// Shorter reads gain too little from a loan. Longer ones would keep long lists of parts.
const (
	minLoanBytes = 128 << 10
	maxLoanBytes = 2 << 20
)

// maxKeptParts bounds the list that an idle read keeps.
const maxKeptParts = 64

// Borrower is a Completion that can use a read's bytes where they lie in the cache.
type Borrower interface {
	Completion
	// DoneInPlace is called instead of Done. The parts, in order, are the bytes
	// read. They must not be changed, and later writes do not change them. Close
	// waits for release, which must be called once.
	DoneInPlace(parts [][]byte, release func())
}

// loan is kept from one read to the next, so that lending allocates nothing.
type loan struct {
	parts   [][]byte
	release func()
}

// StartReadInPlace is StartRead, except that a long read may leave p alone and
// lend the cache's own memory. Loans have a budget, past which reads fill p, so
// a slow borrower holds up no one.
func (a *Array) StartReadInPlace(p []byte, offset int64, done Borrower) {
	if len(p) < minLoanBytes || len(p) > maxLoanBytes || a.fetcher.simulatedBuffer != nil {
		a.startRead(p, offset, done, nil)
		return
	}
	a.startRead(p, offset, done, done)
}

// lend answers the read in place, if it may. It is called without the mutex.
func (r *read) lend() bool {
	a := r.array
	if r.borrower == nil {
		return false
	}
	// A read of several slices is copied, its last one too.
	if r.sliceBytes() < int64(len(r.rest)) || !a.reserveLoan(r) {
		r.borrower = nil
		return false
	}
	if r.loan.release == nil {
		r.loan.release = r.endLoan
	}
	r.loan.parts = r.loan.parts[:0]
	for part := range r.sliceParts() {
		r.loan.parts = append(r.loan.parts, part)
	}
	r.borrower.DoneInPlace(r.loan.parts, r.loan.release)
	return true
}

func (a *Array) reserveLoan(r *read) bool {
	a.guard.Lock()
	defer a.guard.Unlock()
	if a.budget.lentPages+len(r.frames) > a.budget.loanPages {
		return false
	}
	a.budget.lentPages += len(r.frames)
	a.cache.MarkLent(r.frames)
	a.admission.noteFilled(r)
	return true
}

func (r *read) endLoan() {
	a := r.array
	if cap(r.loan.parts) > maxKeptParts {
		r.loan.parts = nil
	}
	a.guard.Lock()
	defer a.guard.Unlock()
	a.budget.lentPages -= len(r.frames)
	a.admission.release(r)
	a.retire(r)
	// A backlog of hits could keep the borrower's goroutine for as long as it lasts.
	if a.admission.main.waiting.Len() > 0 || a.admission.columnsWait {
		go a.guard.do(a.admission.advance)
	}
}
