package array

import "ssrd/cache"

// pieceArrived calls off the rest of a stream's extents if the stream has fallen silent. A
// read that comes for a withdrawn piece meanwhile fetches it for itself.
func (a *Array) pieceArrived(piece *fetch, f *deferredWork) {
	if len(piece.waiters) > 0 {
		return
	}
	unwanted := a.recogniser.Arrived(piece.extent, piece.request.Length, a.isFilling)
	if unwanted.Length == 0 {
		return
	}
	a.cache.Abandon(pagesOf(unwanted.Offset, unwanted.Length))
	for _, ft := range a.fetches.byNumber[1:] {
		if ft != piece && ft.extent == piece.extent && len(ft.waiters) == 0 {
			f.withdraw = append(f.withdraw, byteRange{ft.request.Offset, ft.request.Length})
		}
	}
}

func (a *Array) isFilling(offset int64) bool {
	var frame [1]cache.Frame
	a.cache.Find(offset/cache.PageBytes, frame[:])
	return a.fetches.filling(frame[0]) != nil
}
