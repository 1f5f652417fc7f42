// Package layout holds the rules of CONTRIBUTING.md that a program can check: the direction of
// imports, the size of packages, side effects in conditions, and the docs' links. It reads
// the source, and builds nothing.
package layout

import (
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

const (
	module = "github.com/walrust-go/walrust/"
	root   = "../.."
)

// sourceFile is one Go file of the repository.
type sourceFile struct {
	*ast.File
	path   string // from the root
	pkg    string // its directory
	isTest bool
	lines  int
}

var positions = token.NewFileSet()

var parseAll = sync.OnceValues(func() (files []sourceFile, err error) {
	err = filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && path != root && strings.HasPrefix(entry.Name(), "."):
			return filepath.SkipDir
		case filepath.Ext(path) != ".go":
			return nil
		}
		file, err := parser.ParseFile(positions, path, nil, parser.SkipObjectResolution)
		if err != nil {
			return err
		}
		path = strings.TrimPrefix(path, root+"/")
		files = append(files, sourceFile{File: file, path: path, pkg: filepath.Dir(path),
			isTest: strings.HasSuffix(path, "_test.go"), lines: positions.File(file.Pos()).LineCount()})
		return nil
	})
	return files, err
})

func sources(t *testing.T) []sourceFile {
	t.Helper()
	files, err := parseAll()
	if err != nil || len(files) == 0 {
		t.Fatalf("found %d Go files: %v", len(files), err)
	}
	return files
}
