package e2e

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

func submatches(pattern, text string) []string {
	var found []string
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		found = append(found, match[1])
	}
	return found
}

func sorted(words []string) []string { return slices.Compact(slices.Sorted(slices.Values(words))) }

func (s *sandbox) commands() []string {
	_, list, _ := strings.Cut(s.run("ssrd --help"), "Available Commands:")
	return slices.DeleteFunc(submatches(`(?m)^  ([a-z-]+) `, list), func(name string) bool { return name == "help" })
}

// flagLines maps each of a command's flags to its line of help.
func (s *sandbox) flagLines(command string) map[string]string {
	_, help, _ := strings.Cut(s.run("ssrd "+command+" --help"), "\nFlags:")
	lines := map[string]string{}
	for _, match := range regexp.MustCompile(`(?m)^  (?:-\w,|   ) (--[\w-]+).*`).FindAllStringSubmatch(help, -1) {
		lines[match[1]] = match[0]
	}
	delete(lines, "--help")
	return lines
}

func TestReferenceAgreesWithHelp(t *testing.T) {
	s := newSandbox(t)
	reference, commands := s.source("docs/reference.md"), s.commands()
	if documented := submatches(`(?m)^## ssrd ([\w-]+)`, reference); !slices.Equal(sorted(documented), sorted(commands)) {
		t.Fatalf("the reference has %v, and the help %v", documented, commands)
	}
	for _, command := range commands {
		_, section, _ := strings.Cut(reference, "\n## ssrd "+command)
		section, _, _ = strings.Cut(section, "\n## ")
		lines := s.flagLines(command)
		for _, row := range regexp.MustCompile("(?m)^\\| `(--[\\w-]+).*").FindAllStringSubmatch(section, -1) {
			line, exists := lines[row[1]]
			if !exists {
				t.Errorf("ssrd %s has no %s", command, row[1])
			}
			s.contains(row[0], submatches(`\(default ["[]?([^" ]+?)["\]]?\)$`, line)...)
			delete(lines, row[1])
		}
		for flag := range lines {
			t.Errorf("the reference lacks ssrd %s %s", command, flag)
		}
	}
}

func TestManualPagesAndCompletions(t *testing.T) {
	s := newSandbox(t)
	s.run("ssrd man pages")
	for _, command := range s.commands() {
		page := s.read("pages/ssrd-" + command + ".1")
		for flag := range s.flagLines(command) {
			s.contains(page, flag)
		}
	}
	s.run("ssrd completion bash | bash -n")
	s.contains(s.run("ssrd __complete serve --prefetch ''"), "markov")
}

func TestExampleConfigurationHasEverySettingAndWorks(t *testing.T) {
	s := newSandbox(t)
	example := s.source("internal/release/packaging/example.yaml")
	flags := s.flagLines("serve")
	delete(flags, "--config")
	delete(flags, "--check")
	for _, key := range submatches(`(?m)^#?([a-z-]+):`, example) {
		if _, exists := flags["--"+key]; !exists {
			t.Errorf("%s is not a setting, or is there twice", key)
		}
		delete(flags, "--"+key)
	}
	for flag := range flags {
		t.Errorf("the example lacks %s", flag)
	}
	// The flags replace the keys that name things outside the sandbox.
	s.write("all.yaml", regexp.MustCompile(`(?m)^#([a-z])`).ReplaceAllString(example, "$1"))
	s.run(briefly + "--config all.yaml " + twoNewDisks + " --spares c.img --attach= --listen= --socket= --socket-group= --control= --metrics= " +
		"--uuid= --cache-disks= --tls-cert= --tls-key= --tls-ca= --model= --record= --cpu-profile=")
}

// TestDocumentedCommands runs a page's marked blocks as one script, in a copy of the
// project and a network of its own.
func TestDocumentedCommands(t *testing.T) {
	for _, page := range []string{"README.md", "docs/setup.md", "docs/runbook.md"} {
		t.Run(filepath.Base(page), func(t *testing.T) {
			s := newSandbox(t, "ip", "nbdinfo", "nbdcopy", "qemu-img", "qemu-io", "fio", "jq", "openssl")
			s.needNamespaces()
			blocks := submatches("(?s)<!-- tested -->\\s*```sh\n(.*?)```", s.source(page))
			if len(blocks) == 0 {
				t.Fatal("no block is marked as tested")
			}
			if page == "README.md" {
				s.copyProject()
			}
			s.write("../script", "ip link set lo up; unset uri; set -x\n"+strings.Join(blocks, ""))
			s.run("CGO_ENABLED=0 unshare --map-root-user --net bash -e -o pipefail ../script")
		})
	}
}

func (s *sandbox) copyProject() {
	for _, folder := range []string{"cmd", "nbd", "array", "ssr", "cache", "raid", "internal", "docs", "benchmarks"} {
		s.must(os.CopyFS(s.path(folder), os.DirFS(filepath.Join(repository, folder))))
	}
	for _, name := range []string{"go.mod", "go.sum", "Makefile", "README.md"} {
		content, err := fs.ReadFile(os.DirFS(repository), name)
		s.must(err)
		s.write(name, string(content))
	}
}
