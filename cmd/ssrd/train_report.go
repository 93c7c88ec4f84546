package main

import (
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"ssrd/internal/predict/lstm"
	"ssrd/internal/predict/lstm/score"
	"ssrd/internal/predict/lstm/train"
)

// trainProgress prints a line for each epoch, and on a terminal a bar within it.
type trainProgress struct {
	out       io.Writer
	maxEpochs int
	bar       *lateBar // nil between epochs
}

func (p *trainProgress) Batch(epoch, doneReads, totalReads int) {
	if p.bar == nil {
		p.bar = startLateBar(p.out, fmt.Sprintf("epoch %d/%d", epoch, p.maxEpochs))
		p.bar.total.Store(int64(totalReads))
	}
	p.bar.done.Store(int64(doneReads))
}

func (p *trainProgress) Epoch(e train.Epoch) {
	p.stopBar()
	fmt.Fprintf(p.out, "epoch %d/%d: loss %.4f, validation loss %.4f, %s so far\n",
		e.Number, p.maxEpochs, e.TrainingLoss, e.ValidationLoss, e.Elapsed.Round(time.Second))
}

func (p *trainProgress) stopBar() {
	if p.bar != nil {
		p.bar.stop()
		p.bar = nil
	}
}

func printModel(out io.Writer, model *lstm.Model, path string) {
	used := 0
	for _, class := range model.Candidates {
		if _, ok := model.Targets.Delta(class); ok {
			used++
		}
	}
	fmt.Fprintf(out, "Wrote %q: width %d, %d weights. It knows %d deltas and predicts %d of them.\n",
		path, model.Network.Width, len(model.Network.Weights), model.Targets.Len(), used)
	if used == 0 {
		fmt.Fprintln(out, `This model will never prefetch: "no prefetch" was always its best guess.`)
	}
}

func printScores(out io.Writer, scores []score.Score, reads int) error {
	fmt.Fprintf(out, "\nOn the last %d reads, which were held out:\n\n", reads)
	table := tabwriter.NewWriter(out, 0, 0, 3, ' ', 0)
	fmt.Fprintln(table, "PREDICTOR\tCOVERAGE\tACCURACY")
	for _, s := range scores {
		accuracy := "-"
		if s.PrefetchedPages > 0 {
			accuracy = fmt.Sprintf("%.3f", s.Accuracy())
		}
		fmt.Fprintf(table, "%s\t%.3f\t%s\n", s.Name, s.Coverage(), accuracy)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	_, err := fmt.Fprint(out, `
Coverage is the share of pages read that were prefetched; accuracy, the share of
pages prefetched that were read. 'ssrd replay' adds the cache, disks and latency.
`)
	return err
}
