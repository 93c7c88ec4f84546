package array

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"ssrd/cache"
	"ssrd/internal/predict"
	"ssrd/internal/predict/brake"
	"ssrd/internal/predict/flashy"
	"ssrd/internal/predict/lstm"
	"ssrd/internal/predict/markov"
	"ssrd/internal/predict/stride"
	"ssrd/ssr"
)

// Hints and SSR have fixed places among the sources of prefetch. The other
// predictors follow, in the order given.
const (
	hintOwner cache.Owner = iota + 1
	ssrOwner
	firstPredictorOwner
)

// depthPerMemberBytes lets one stream keep every member busy with extents that
// take a hard disk several times longer to read than to reach.
const depthPerMemberBytes = 16 << 20

// policy is a parsed Options.Prefetch.
type policy struct {
	ssr    bool
	others []string
	model  *lstm.Model
}

func parsePolicy(text, modelPath string) (policy, error) {
	var p policy
	names := strings.Split(strings.ToLower(text), "+")
	for _, name := range names {
		switch name = strings.TrimSpace(name); name {
		case "none":
			if len(names) > 1 {
				return policy{}, fmt.Errorf("prefetch %q: none cannot be joined with others", text)
			}
		case "ssr":
			p.ssr = true
		case "base", "flashy", "stride", "markov", "lstm":
			if !slices.Contains(p.others, name) {
				p.others = append(p.others, name)
			}
		default:
			return policy{}, fmt.Errorf("unknown prefetcher %q: use none, base, ssr, flashy, stride, markov or lstm, joined with +", name)
		}
	}
	if !slices.Contains(p.others, "lstm") {
		return p, nil
	}
	if modelPath == "" {
		return policy{}, errors.New("the lstm prefetcher needs a model: make one with `ssrd train`, and name it with --model")
	}
	var err error
	p.model, err = lstm.Load(modelPath)
	return p, err
}

func newPlanner(p policy, o Options, members int, env predict.Environment, seekBytes func() int64) planner {
	made := planner{sources: make([]source, firstPredictorOwner), utilisation: env.Utilisation, measureSeek: seekBytes}
	made.sources[hintOwner].name = "hints"
	if p.ssr {
		made.sources[ssrOwner].name = "ssr"
		made.recogniser = ssr.New(ssr.Config{TrackingEntries: o.TrackingEntries, DepthBytes: o.PrefetchSize, MaxDepthBytes: int64(members) * depthPerMemberBytes})
	}
	for _, name := range p.others {
		var predictor predict.Predictor
		switch name {
		case "base":
			predictor = base{sizeBytes: o.PrefetchSize}
		case "flashy":
			predictor = brake.Wrap(flashy.New(env), env)
		case "stride":
			predictor = brake.Wrap(stride.New(env), env)
		case "markov":
			predictor = brake.Wrap(markov.New(env), env)
		case "lstm":
			predictor = brake.Wrap(lstm.NewPredictor(p.model, env), env)
		}
		made.sources = append(made.sources, source{name: name, predictor: predictor})
	}
	return made
}

func (p *planner) close() (err error) {
	for _, s := range p.sources {
		if closer, ok := s.predictor.(io.Closer); ok {
			err = errors.Join(err, closer.Close())
		}
	}
	return err
}

// base is the SSR paper's baseline: it reads ahead of every read, and has no brake.
type base struct{ sizeBytes int64 }

func (b base) Observe(read predict.Read, plan []predict.Range) ([]predict.Range, bool) {
	next := predict.Range{Offset: read.End(), Length: read.Length}
	if b.sizeBytes > 0 {
		next.Length = b.sizeBytes
	}
	return append(plan, next), false
}

func (base) Report(predict.Outcome) {}
