package network

import (
	"golang.org/x/sys/cpu"
	"gonum.org/v1/gonum/blas/blas32"
)

// addBands does addProduct's work for the leading columns, and returns how many.
// gonum makes a call for each row and stores the sums after each, which for a
// narrow matrix takes several times as long as keeping them in registers.
func addBands(sum, x []float32, m blas32.General) (columns int) {
	if !cpu.X86.HasAVX {
		return 0
	}
	for ; columns+bandColumns <= m.Cols; columns += bandColumns {
		// The kernel checks no bounds, so these slices do.
		band := m.Data[columns : columns+(m.Rows-1)*m.Stride+bandColumns]
		addBandAVX((*[bandColumns]float32)(sum[columns:]), x[:m.Rows], &band[0], m.Stride)
	}
	return columns
}

// addBandAVX adds x[i] times the row at band + i*stride to sum, for each i in
// order. x must not be empty.
//
//go:noescape
func addBandAVX(sum *[bandColumns]float32, x []float32, band *float32, stride int)
