package network

import (
	"math/rand/v2"
	"slices"
	"testing"

	"gonum.org/v1/gonum/blas"
	"gonum.org/v1/gonum/blas/blas32"
)

func TestAddProductGivesTheSameBitsAsGonum(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	fill := func(values []float32) []float32 {
		for i := range values {
			values[i] = float32(random.NormFloat64())
		}
		return values
	}
	for _, rowCount := range []int{1, 2, 33} {
		for columns := 1; columns <= 3*bandColumns+1; columns++ {
			m, x := newMatrix(rowCount, columns), fill(make([]float32, rowCount))
			fill(m.Data)
			// The values at either end show a write out of bounds.
			got := fill(make([]float32, columns+2))
			want := slices.Clone(got)
			addProduct(got[1:][:columns], x, m)
			blas32.Gemv(blas.Trans, 1, m, blas32.Vector{N: rowCount, Inc: 1, Data: x}, 1, blas32.Vector{N: columns, Inc: 1, Data: want[1:][:columns]})
			if !slices.Equal(got, want) {
				t.Fatalf("%d by %d: got %v, want %v", rowCount, columns, got, want)
			}
		}
	}
}
