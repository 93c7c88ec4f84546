package launch

import (
	"flag"
	"slices"

	"ssrd/benchmarks/modeldisk"
	"ssrd/internal/study/diskmodel"
)

// ModelFlag adds a flag that chooses a model of hard disk.
func ModelFlag(flags *flag.FlagSet, name string, model *diskmodel.Model) {
	*model = diskmodel.Nearline()
	flags.Func(name, "the `kind` of model disk: nearline (the default), desktop, hdd, or another that ssrd replay has", func(text string) (err error) {
		*model, err = diskmodel.Lookup(text)
		return err
	})
}

// ModelDisks serves blank disks, and returns their URIs.
func (g *Group) ModelDisks(kind modeldisk.Kind, count int, sizeBytes int64) ([]string, error) {
	files, err := g.SparseFiles(count, sizeBytes)
	if err != nil {
		return nil, err
	}
	return g.ServeDisks(slices.Repeat([]modeldisk.Kind{kind}, count), files)
}

// SparseFiles makes several files of zeros.
func (g *Group) SparseFiles(count int, sizeBytes int64) ([]string, error) {
	files := make([]string, count)
	for i := range files {
		files[i] = g.Path()
		if err := MakeSparse(files[i], sizeBytes); err != nil {
			return nil, err
		}
	}
	return files, nil
}

// ServeDisks serves each file as a disk of its kind, from this process, and returns their URIs.
func (g *Group) ServeDisks(kinds []modeldisk.Kind, files []string) (uris []string, err error) {
	for i, file := range files {
		s := Server{Socket: g.Path()}
		stop, err := modeldisk.Serve(s.Socket, file, kinds[i])
		if err != nil {
			return nil, err
		}
		uris, g.cleanUps = append(uris, s.URI()), append(g.cleanUps, stop)
	}
	return uris, nil
}
