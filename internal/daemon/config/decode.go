package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"
)

// entry is one key of a file, as written.
type entry struct {
	key    string
	line   int // 0 when the parser does not say
	items  []string
	isList bool
	nested bool // it has keys or lists of its own, which no setting does
}

// decoders is a viper.DecoderRegistry.
type decoders struct{ keys []string }

func (d decoders) Decoder(format string) (viper.Decoder, error) {
	if format == "toml" {
		return decoder{keys: d.keys, parse: parseTOML}, nil
	}
	return decoder{keys: d.keys, parse: parseYAML}, nil
}

type decoder struct {
	keys  []string
	parse func(text []byte) ([]entry, error)
}

func (d decoder) Decode(text []byte, settings map[string]any) error {
	entries, err := d.parse(text)
	if err != nil {
		return explainSyntax(err, text)
	}
	for _, e := range entries {
		if err := d.store(e, settings); err != nil && e.line > 0 {
			return fmt.Errorf("line %d: %w", e.line, err)
		} else if err != nil {
			return err
		}
	}
	return nil
}

// explainSyntax points at what a paste from a web page leaves behind, which is
// hard to see and which the parsers describe badly.
func explainSyntax(err error, text []byte) error {
	for i, line := range strings.Split(string(text), "\n") {
		switch line, _, _ = strings.Cut(line, "#"); {
		case strings.Contains(line, "\u00a0"):
			return fmt.Errorf("line %d has a no-break space; type a plain one (%w)", i+1, err)
		case strings.HasPrefix(line, "```"):
			return fmt.Errorf("line %d is a Markdown fence; remove it (%w)", i+1, err)
		case strings.HasPrefix(strings.TrimSpace(line), "//"):
			return fmt.Errorf("line %d is a comment with //; begin it with # instead (%w)", i+1, err)
		case strings.HasPrefix(line, "\t") && strings.HasPrefix(err.Error(), "yaml:"):
			return fmt.Errorf("line %d begins with a tab; in YAML, indent with spaces (%w)", i+1, err)
		}
	}
	return err
}

func (d decoder) store(e entry, settings map[string]any) error {
	if e.nested {
		return fmt.Errorf("%q has entries nested in it; write every key at the top level, named like its flag", e.key)
	}
	key, err := resolveKey(e.key, d.keys)
	if err != nil {
		return err
	}
	if _, seen := settings[key]; seen {
		return fmt.Errorf("%q is given twice; keep one", key)
	}
	switch {
	case e.isList:
		settings[key] = e.items
	case len(e.items) == 1:
		settings[key] = e.items[0]
	default:
		settings[key] = nil
	}
	return nil
}

func parseYAML(text []byte) ([]entry, error) {
	var entries []entry
	documents := yaml.NewDecoder(bytes.NewReader(text))
	for {
		var document yaml.Node
		if err := documents.Decode(&document); errors.Is(err, io.EOF) {
			return entries, nil
		} else if err != nil {
			return nil, err
		}
		root := document.Content[0]
		if root.Tag == "!!null" {
			continue
		}
		if root.Kind != yaml.MappingNode {
			return nil, fmt.Errorf("line %d: expected lines like \"cache: 1G\", with a space after the colon", root.Line)
		}
		for pair := range slices.Chunk(root.Content, 2) {
			entries = append(entries, yamlEntry(pair[0], pair[1]))
		}
	}
}

func yamlEntry(key, value *yaml.Node) entry {
	e := entry{key: key.Value, line: key.Line}
	items := []*yaml.Node{value}
	if value = followAlias(value); value.Kind == yaml.SequenceNode {
		e.isList, items = true, value.Content
	}
	for _, item := range items {
		if item = followAlias(item); item.Kind != yaml.ScalarNode {
			e.nested = true
		} else if item.Tag != "!!null" {
			e.items = append(e.items, item.Value)
		}
	}
	return e
}

func followAlias(node *yaml.Node) *yaml.Node {
	if node.Kind == yaml.AliasNode {
		return node.Alias
	}
	return node
}

func parseTOML(text []byte) ([]entry, error) {
	var table map[string]any
	if err := toml.Unmarshal(text, &table); err != nil {
		if decodeError, ok := errors.AsType[*toml.DecodeError](err); ok {
			line, _ := decodeError.Position()
			return nil, fmt.Errorf("line %d: %w; text and sizes need straight quotes, as in cache = \"1G\"", line, err)
		}
		return nil, err
	}
	var entries []entry
	for _, key := range slices.Sorted(maps.Keys(table)) {
		e := entry{key: key}
		var items []any
		if items, e.isList = table[key].([]any); !e.isList {
			items = []any{table[key]}
		}
		for _, item := range items {
			switch item.(type) {
			case map[string]any, []any:
				e.nested = true
			default:
				e.items = append(e.items, fmt.Sprint(item))
			}
		}
		entries = append(entries, e)
	}
	return entries, nil
}
