package network

// tanh is Lambert's continued fraction cut off after seven terms. It is within
// 1e-4 of math.Tanh, which would take most of a narrow network's time.
func tanh(x float32) float32 {
	const saturation = 4.97 // just short of where the fraction passes 1
	if x > saturation {
		x = saturation
	} else if x < -saturation {
		x = -saturation
	}
	s := x * x
	return x * (135135 + s*(17325+s*(378+s))) / (135135 + s*(62370+s*(3150+s*28)))
}

func gate(gates []float32, which int) []float32 {
	width := len(gates) / gateCount
	return gates[which*width:][:width]
}

// cellForward advances one row of LSTM cells. It replaces the weighted sums in
// gates with their activations. cell may be previousCell.
func cellForward(hidden, cell, previousCell, gates []float32) {
	sigmoidGates := gates[:candidateGate*len(hidden)]
	for i, sum := range sigmoidGates {
		sigmoidGates[i] = 0.5 + 0.5*tanh(0.5*sum)
	}
	in, forget, out := gate(gates, inputGate), gate(gates, forgetGate), gate(gates, outputGate)
	candidate := gate(gates, candidateGate)
	for i, sum := range candidate {
		candidate[i] = tanh(sum)
		cell[i] = forget[i]*previousCell[i] + in[i]*candidate[i]
	}
	for i := range hidden {
		hidden[i] = out[i] * tanh(cell[i])
	}
}

// cellBackward undoes cellForward. It replaces the activations in gates with the
// errors of their sums, and cellErrors with the errors of previousCell.
func cellBackward(hiddenErrors, cellErrors, cell, previousCell, gates []float32) {
	ins, forgets, outs := gate(gates, inputGate), gate(gates, forgetGate), gate(gates, outputGate)
	candidates := gate(gates, candidateGate)
	for i, hiddenError := range hiddenErrors {
		in, forget, out, candidate := ins[i], forgets[i], outs[i], candidates[i]
		squashed := tanh(cell[i])
		cellError := cellErrors[i] + hiddenError*out*(1-squashed*squashed)

		ins[i] = cellError * candidate * in * (1 - in)
		forgets[i] = cellError * previousCell[i] * forget * (1 - forget)
		outs[i] = hiddenError * squashed * out * (1 - out)
		candidates[i] = cellError * in * (1 - candidate*candidate)
		cellErrors[i] = cellError * forget
	}
}
