package main

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"os"
	"path/filepath"
	"strings"

	"ssrd/internal/rig/repeatable/overlay"
)

// mutantVariable names, in a test's environment, the mutant that is switched on.
const mutantVariable = "SSRD_MUTANT"

// graft puts all the mutants into an overlay of the module at root, since building takes longer
// than catching. A file gains a changed copy of the function, and the function a line that turns to it:
//
//	func (m *Map) Stored(image []byte) { if mutant7 { m.mutant7Stored(image); return };
func graft(files overlay.Files, root string, list []mutant) error {
	for number, m := range list {
		if err := m.graft(files, root, fmt.Sprint("mutant", number)); err != nil {
			return fmt.Errorf("%s: %w", m.name, err)
		}
	}
	return nil
}

func (m mutant) graft(files overlay.Files, root, id string) error {
	path := filepath.Join(root, m.file)
	s, err := parseSource(path)
	if err != nil {
		return err
	}
	var f *ast.FuncDecl
	count := 0
	for _, named := range s.functions(m.function) {
		if n := strings.Count(s.between(named.Body.Pos(), named.End()), m.old); n > 0 {
			f, count = named, count+n
		}
	}
	if count != 1 {
		return fmt.Errorf("%s in %s has %q %d times, not once", m.function, m.file, m.old, count)
	}
	// The switch gets a file of its own, which can import what it needs.
	files[filepath.Join(filepath.Dir(path), id+".go")] = fmt.Sprintf(
		"package %s\nimport \"os\"\nvar %s = os.Getenv(%q) == %q\n", s.file.Name, id, mutantVariable, m.name)
	head := "\n" + s.between(f.Pos(), f.Body.Lbrace+1)
	turn := fmt.Sprintf("%s if %s { %s };", head, id, forwarding(f, id+m.function))
	if err := files.Apply(root, overlay.Edit{File: m.file, Old: head, New: turn}); err != nil {
		return err
	}
	// The line directive makes the compiler's errors name the mutant.
	files[path] += fmt.Sprintf("\n//line %s:1\n%s%s%s%s\n", m.name, s.between(f.Pos(), f.Name.Pos()), id,
		s.between(f.Name.Pos(), f.Body.Pos()), strings.Replace(s.between(f.Body.Pos(), f.End()), m.old, m.new, 1))
	return nil
}

// forwarding returns statements that hand a call of f to its copy. f's parameters need names.
func forwarding(f *ast.FuncDecl, callee string) string {
	if f.Recv != nil {
		callee = f.Recv.List[0].Names[0].Name + "." + callee
	}
	var arguments []string
	for _, field := range f.Type.Params.List {
		for _, name := range field.Names {
			arguments = append(arguments, name.Name)
		}
		if _, variadic := field.Type.(*ast.Ellipsis); variadic {
			arguments[len(arguments)-1] += "..."
		}
	}
	call := callee + "(" + strings.Join(arguments, ", ") + ")"
	if f.Type.Results == nil {
		return call + "; return"
	}
	return "return " + call
}

type source struct {
	text string
	file *ast.File
}

func parseSource(path string) (source, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return source{}, err
	}
	file, err := parser.ParseFile(token.NewFileSet(), path, text, parser.SkipObjectResolution)
	return source{string(text), file}, err
}

func (s source) between(from, to token.Pos) string {
	return s.text[from-s.file.FileStart : to-s.file.FileStart]
}

// functions finds more than one if several types have a method of that name.
func (s source) functions(name string) (found []*ast.FuncDecl) {
	for _, declaration := range s.file.Decls {
		if f, ok := declaration.(*ast.FuncDecl); ok && f.Name.Name == name {
			found = append(found, f)
		}
	}
	return found
}
