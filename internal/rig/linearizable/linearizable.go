// Package linearizable checks histories of reads and writes, in which each page is a register.
package linearizable

import "github.com/anishathalye/porcupine"

// Access is the Input of an operation: one page that was written with, or read as, a value.
type Access struct {
	Page  int64
	Write bool
	Value byte
}

// Check reports whether a history is linearizable on so many pages, which all start as zero.
func Check(history []porcupine.Operation, pages int) bool {
	return porcupine.CheckOperations(porcupine.Model{
		Partition: func(history []porcupine.Operation) [][]porcupine.Operation {
			byPage := make([][]porcupine.Operation, pages)
			for _, operation := range history {
				page := operation.Input.(Access).Page
				byPage[page] = append(byPage[page], operation)
			}
			return byPage
		},
		Init: func() any { return byte(0) },
		Step: func(state, input, _ any) (bool, any) {
			access := input.(Access)
			return access.Write || access.Value == state.(byte), access.Value
		},
	}, history)
}
