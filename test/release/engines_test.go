package release

import (
	"go/types"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// engines returns the packages of engineUserAPI. It needs only the source tree.
func engines(t *testing.T) []*types.Package {
	// The go command caches a test's result by the files that the test itself reads, and
	// does not see those that `go list` reads for it.
	for path := range engineUserAPI {
		_, err := os.ReadDir(filepath.Join("../..", strings.TrimPrefix(path, module)))
		check(t, err, "list "+path)
	}
	packages := slices.DeleteFunc(Build{Source: "../.."}.publicPackages(t), func(pkg *types.Package) bool {
		return engineUserAPI[pkg.Path()] == nil
	})
	if len(packages) != len(engineUserAPI) {
		t.Fatalf("found only the engines %v", packages)
	}
	return packages
}

func TestTheEnginesUserAPIMentionsNoOtherTypeOfOurs(t *testing.T) {
	t.Parallel()
	for _, pkg := range engines(t) {
		var api apiPrinter
		for _, name := range engineUserAPI[pkg.Path()] {
			object := pkg.Scope().Lookup(name)
			if object == nil {
				t.Fatalf("%s has no %s", pkg.Name(), name)
			}
			api.addObject(object)
		}
		for _, mentioned := range api.mentioned {
			name, ok := strings.CutPrefix(mentioned, pkg.Path()+".")
			if !ok || !slices.Contains(engineUserAPI[pkg.Path()], name) {
				t.Errorf("the user API of %s mentions %s, which a release would then freeze", pkg.Name(), mentioned)
			}
		}
	}
}

// A function that any program can call will be called, whatever its comment says.
func TestTheEnginesOtherFunctionsNeedAnInternalValue(t *testing.T) {
	t.Parallel()
	for _, pkg := range engines(t) {
		for _, object := range slices.DeleteFunc(exported(pkg), forUsers) {
			for _, f := range functionsOf(object) {
				if !needsInternalValue(f) {
					t.Errorf("users can call %s: give it a parameter of a type from internal/, or move it there", f.FullName())
				}
			}
		}
	}
}

// functionsOf returns a function itself, or the exported methods of a type. It leaves out
// String, which only names a value.
func functionsOf(object types.Object) (functions []*types.Func) {
	if f, ok := object.(*types.Func); ok {
		return []*types.Func{f}
	}
	if named, ok := object.Type().(*types.Named); ok && named.Obj() == object {
		for method := range named.Methods() {
			if method.Exported() && method.Name() != "String" {
				functions = append(functions, method)
			}
		}
	}
	return functions
}

// needsInternalValue reports whether f has a parameter of an internal type, or a receiver
// that holds one. A struct of options that holds one does not count as a parameter, since a
// user could leave that field out.
func needsInternalValue(f *types.Func) bool {
	if receiver := f.Signature().Recv(); receiver != nil && holdsInternal(receiver.Type(), map[types.Type]bool{}) {
		return true
	}
	for param := range f.Signature().Params().Variables() {
		if isInternal(param.Type()) {
			return true
		}
	}
	return false
}

// element strips the pointers, slices and aliases from a type.
func element(typ types.Type) types.Type {
	switch typ := types.Unalias(typ).(type) {
	case *types.Pointer:
		return element(typ.Elem())
	case *types.Slice:
		return element(typ.Elem())
	default:
		return typ
	}
}

func isInternal(typ types.Type) bool {
	named, ok := element(typ).(*types.Named)
	return ok && named.Obj().Pkg() != nil && strings.HasPrefix(named.Obj().Pkg().Path(), module+"internal/")
}

// holdsInternal reports whether typ is an internal type, or a struct with one at any depth.
func holdsInternal(typ types.Type, seen map[types.Type]bool) bool {
	if isInternal(typ) {
		return true
	}
	structure, ok := element(typ).Underlying().(*types.Struct)
	if !ok || seen[structure] {
		return false
	}
	seen[structure] = true
	for field := range structure.Fields() {
		if holdsInternal(field.Type(), seen) {
			return true
		}
	}
	return false
}
