package array

// pieceArrived calls off the rest of a stream's extents if the stream has fallen silent. A
// read that comes for a withdrawn piece meanwhile fetches it for itself.
func (a *Array) pieceArrived(piece *fetch, f *deferredWork) {
	unwanted := a.recogniser.Arrived(piece.extentOf, piece.request.Length, a.clock.Now())
	if unwanted.Length == 0 {
		return
	}
	a.cache.Abandon(pagesOf(unwanted.Offset, unwanted.Length))
	for _, ft := range a.fetches.byNumber[1:] {
		if ft != piece && ft.extentOf == piece.extentOf && len(ft.waiters) == 0 {
			f.withdraw = append(f.withdraw, byteRange{ft.request.Offset, ft.request.Length})
		}
	}
}
