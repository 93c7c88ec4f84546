package network

import (
	"gonum.org/v1/gonum/blas"
	"gonum.org/v1/gonum/blas/blas32"
	"gonum.org/v1/gonum/blas/gonum"
)

func newMatrix(rows, columns int) blas32.General {
	return blas32.General{Rows: rows, Cols: columns, Stride: columns, Data: make([]float32, rows*columns)}
}

func row(m blas32.General, i int) []float32 { return m.Data[i*m.Stride:][:m.Cols] }

// rows shares count rows of m, starting with first.
func rows(m blas32.General, first, count int) blas32.General {
	m.Rows, m.Data = count, m.Data[first*m.Stride:][:count*m.Stride]
	return m
}

// addTo does sum += x.
func addTo(sum, x []float32) { gonum.Implementation{}.Saxpy(len(sum), 1, x, 1, sum, 1) }

// bandColumns is how many columns addBands takes at a time.
const bandColumns = 32

// addProduct does sum += x·m for one row x. It is where serving spends its time.
func addProduct(sum, x []float32, m blas32.General) {
	if done := addBands(sum, x, m); done < m.Cols {
		gonum.Implementation{}.Sgemv(blas.Trans, m.Rows, m.Cols-done, 1, m.Data[done:], m.Stride, x, 1, 1, sum[done:], 1)
	}
}

func (d dense) forward(outputs, inputs blas32.General) {
	for i := range outputs.Rows {
		copy(row(outputs, i), d.bias)
	}
	blas32.Gemm(blas.NoTrans, blas.NoTrans, 1, inputs, d.weight, 1, outputs)
}

// backward adds to gradient and to inputErrors. Here and elsewhere, an "error"
// is the derivative of the loss with respect to a value.
func (d dense) backward(gradient dense, inputErrors, inputs, outputErrors blas32.General) {
	for i := range outputErrors.Rows {
		addTo(gradient.bias, row(outputErrors, i))
	}
	blas32.Gemm(blas.Trans, blas.NoTrans, 1, inputs, outputErrors, 1, gradient.weight)
	blas32.Gemm(blas.NoTrans, blas.Trans, 1, outputErrors, d.weight, 1, inputErrors)
}

func argmax(values []float32) int {
	best, bestValue := 0, values[0]
	for i, value := range values {
		if value > bestValue {
			best, bestValue = i, value
		}
	}
	return best
}
