package layout

import (
	"go/ast"
	"go/types"
	"path"
	"slices"
	"strings"
	"testing"
)

// creators are the names by which Go code makes a file, or sets its owner or mode.
var creators = map[string][]string{
	"os": {"Create", "CreateTemp", "WriteFile", "Mkdir", "MkdirAll", "MkdirTemp", "CopyFS", "Symlink", "OpenRoot",
		"Chmod", "Chown", "Lchown"},
	"io/ioutil":             {"WriteFile", "TempFile", "TempDir"},
	"syscall":               systemCreators,
	"golang.org/x/sys/unix": systemCreators,
}

var systemCreators = []string{"O_CREAT", "O_TMPFILE", "Creat", "Mkdir", "Mkdirat", "Mkfifo", "Mknod", "Mknodat", "Symlink", "Symlinkat",
	"Chmod", "Fchmod", "Fchmodat", "Chown", "Fchown", "Fchownat", "Lchown", "Umask"}

// mayCreate lists the paths that need not go through package durable.
var mayCreate = []string{
	"internal/sys/durable/", "test/", "examples/", "packaging/",
	// These work in a private temporary directory, which they remove.
	"cext/internal/selftest/selftest.go", "restore/verify.go",
}

// A file that root makes in any other way stays root's, and locks the application out.
func TestFilesAreCreatedThroughDurable(t *testing.T) {
	for _, file := range sources(t) {
		if file.isTest || slices.ContainsFunc(mayCreate, func(prefix string) bool { return strings.HasPrefix(file.path, prefix) }) {
			continue
		}
		forbidden := map[string]bool{}
		for _, spec := range file.Imports {
			imported := strings.Trim(spec.Path.Value, `"`)
			local := path.Base(imported)
			if spec.Name != nil {
				local = spec.Name.Name
			}
			for _, name := range creators[imported] {
				forbidden[local+"."+name] = true
			}
		}
		ast.Inspect(file.File, func(node ast.Node) bool {
			var use string
			switch node := node.(type) {
			case *ast.CallExpr:
				if types.ExprString(node.Fun) == "durable.OpenFile" {
					return false
				}
			case *ast.SelectorExpr:
				use = types.ExprString(node)
			}
			if forbidden[use] || use == "os.O_CREATE" || strings.HasSuffix(use, ".Chmod") || strings.HasSuffix(use, ".Chown") {
				t.Errorf("%s:%d: in place of %s use package durable, which gives a file its owner and mode",
					file.path, positions.Position(node.Pos()).Line, use)
			}
			return true
		})
	}
}
