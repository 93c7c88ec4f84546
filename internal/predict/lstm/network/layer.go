package network

import (
	"math/rand/v2"

	"gonum.org/v1/gonum/blas"
	"gonum.org/v1/gonum/blas/blas32"
)

// unrolledLayer keeps what one LSTM layer computed over a window. Its matrices
// have a block of rows for each step, and in that a row for each lane.
type unrolledLayer struct {
	lanes int
	gates blas32.General
	// hidden and cell have one more block in front: the state before the window.
	hidden, cell blas32.General
	// outputs is hidden times mask, the factors that dropout drew.
	outputs, mask blas32.General

	outputErrors, cellErrors blas32.General
}

func newUnrolledLayer(width, lanes, steps int) unrolledLayer {
	return unrolledLayer{
		lanes:        lanes,
		gates:        newMatrix(steps*lanes, gateCount*width),
		hidden:       newMatrix((steps+1)*lanes, width),
		cell:         newMatrix((steps+1)*lanes, width),
		outputs:      newMatrix(steps*lanes, width),
		mask:         newMatrix(steps*lanes, width),
		outputErrors: newMatrix(steps*lanes, width),
		cellErrors:   newMatrix(lanes, width),
	}
}

func (u *unrolledLayer) block(m blas32.General, step int) blas32.General {
	return rows(m, step*u.lanes, u.lanes)
}

// carryState starts a window where the last one, of so many steps, ended.
func (u *unrolledLayer) carryState(steps int) {
	copy(u.hidden.Data, u.block(u.hidden, steps).Data)
	copy(u.cell.Data, u.block(u.cell, steps).Data)
}

func (u *unrolledLayer) forward(weights layer, inputs blas32.General, dropout Dropout) (outputs blas32.General) {
	weights.input.forward(rows(u.gates, 0, inputs.Rows), inputs)
	for step := range inputs.Rows / u.lanes {
		blas32.Gemm(blas.NoTrans, blas.NoTrans, 1, u.block(u.hidden, step), weights.recurrent, 1, u.block(u.gates, step))
		for i := step * u.lanes; i < (step+1)*u.lanes; i++ {
			cellForward(row(u.hidden, i+u.lanes), row(u.cell, i+u.lanes), row(u.cell, i), row(u.gates, i))
		}
	}
	for i, value := range rows(u.hidden, u.lanes, inputs.Rows).Data {
		u.mask.Data[i] = dropout.draw()
		u.outputs.Data[i] = value * u.mask.Data[i]
	}
	return rows(u.outputs, 0, inputs.Rows)
}

// backward consumes u.outputErrors, and adds to gradient and to inputErrors.
// No error passes to the window before: that is the truncation.
func (u *unrolledLayer) backward(weights, gradient layer, inputErrors, inputs blas32.General) {
	hiddenErrors := rows(u.outputErrors, 0, inputs.Rows)
	for i := range hiddenErrors.Data {
		hiddenErrors.Data[i] *= u.mask.Data[i]
	}
	clear(u.cellErrors.Data)
	for step := inputs.Rows/u.lanes - 1; step >= 0; step-- {
		for lane := range u.lanes {
			i := step*u.lanes + lane
			cellBackward(row(hiddenErrors, i), row(u.cellErrors, lane), row(u.cell, i+u.lanes), row(u.cell, i), row(u.gates, i))
		}
		if step > 0 {
			blas32.Gemm(blas.NoTrans, blas.Trans, 1, u.block(u.gates, step), weights.recurrent, 1, u.block(hiddenErrors, step-1))
		}
	}
	gateErrors := rows(u.gates, 0, inputs.Rows)
	blas32.Gemm(blas.Trans, blas.NoTrans, 1, rows(u.hidden, 0, inputs.Rows), gateErrors, 1, gradient.recurrent)
	weights.input.backward(gradient.input, inputErrors, inputs, gateErrors)
}

// Dropout silences a random share of each LSTM layer's outputs, and scales up
// the rest so that serving needs no correction. The zero value silences none.
type Dropout struct {
	Rate   float32
	Random *rand.Rand
}

func (d Dropout) draw() float32 {
	if d.Rate > 0 && d.Random.Float32() < d.Rate {
		return 0
	}
	return 1 / (1 - d.Rate)
}
