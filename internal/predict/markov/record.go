package markov

// successor is a read, in pages.
type successor struct {
	page  int64
	pages uint32
}

// record is the paper's predicting record. It takes 16 bytes.
type record struct {
	page         int64
	pages        uint32
	score, count uint16
}

// vote is the body of the paper's Algorithm 1.
func (r *record) vote(next successor) {
	r.count++
	switch {
	case r.page == next.page:
		r.score++
		r.pages = next.pages
	case r.score > 0:
		r.score--
	default:
		r.page, r.pages, r.score = next.page, next.pages, 1
	}
}

// accepted reports whether score/count reaches the paper's threshold, T = 50%.
func (r *record) accepted() bool { return r.score > 0 && 2*r.score >= r.count }

// fadeAtCount bounds how many votes it takes to overturn a successor.
const fadeAtCount = 8

func (r *record) fade() {
	if r.count >= fadeAtCount {
		r.score, r.count = r.score/2, r.count/2
	}
}
