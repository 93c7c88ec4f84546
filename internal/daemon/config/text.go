package config

import (
	"path/filepath"
	"regexp"
	"strings"
)

var tomlAssignment = regexp.MustCompile(`(?m)^\s*["']?[\w-]+["']?\s*=`)

// formatOf goes by the content when the name does not tell, as with ssrd.conf.
func formatOf(path string, text []byte) string {
	switch strings.ToLower(filepath.Ext(path)) {
	case ".yaml", ".yml":
		return "yaml"
	case ".toml":
		return "toml"
	}
	if tomlAssignment.Match(text) {
		return "toml"
	}
	return "yaml"
}
