//go:build !amd64

package network

import "gonum.org/v1/gonum/blas/blas32"

// addBands leaves every column to gonum.
func addBands(_, _ []float32, _ blas32.General) (columns int) { return 0 }
