package release

import (
	"cmp"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"regexp"
	"runtime/debug"
	"slices"
	"strings"

	"github.com/walrust-go/walrust/test/harness"
)

const module = "github.com/walrust-go/walrust/"

// engineUserAPI has, for each engine, the names that are for users. The engines export their
// other names only for internal/, so a release promises nothing about those.
var engineUserAPI = map[string][]string{
	module + "capture": {},
	module + "election": {"Leader", "LeaderOptions", "LeaderInfo", "Followers", "FollowersOptions", "FollowerInfo",
		"Epochs", "EpochsOptions", "Epoch", "Promote", "PromoteOptions", "ErrNoLease", "ErrSolo"},
	module + "restore": {"ToFile", "ToFileOptions", "ToFileResult", "Object", "Points", "PointsOptions", "PointsResult", "Point",
		"Verify", "VerifyOptions", "VerifyResult", "ErrNoDatabase", "ErrEmpty", "ErrTooEarly", "ErrHole"},
	module + "shipper": {"Compact", "CompactOptions", "CompactResult"},
}

// forUsers reports whether an exported name of a public package is part of the Go API.
func forUsers(object types.Object) bool {
	names, isEngine := engineUserAPI[object.Pkg().Path()]
	return !isEngine || slices.Contains(names, object.Name())
}

// goAPI lists every name that the public packages offer to users, with its type.
func (b Build) goAPI(t harness.T) []string {
	t.Helper()
	api := apiPrinter{publicNames: map[string]string{}}
	packages := b.publicPackages(t)
	for _, pkg := range packages {
		for _, object := range exported(pkg) {
			if alias, ok := object.Type().(*types.Alias); ok && alias.Obj() == object && forUsers(object) {
				api.addAlias(alias)
			}
		}
	}
	for _, pkg := range packages {
		for _, object := range exported(pkg) {
			if forUsers(object) {
				api.addObject(object)
			}
		}
	}
	return api.lines
}

func (b Build) publicPackages(t harness.T) (packages []*types.Package) {
	t.Helper()
	paths := strings.Fields(b.run(t, "go", "list", "-f", `{{if ne .Name "main"}}{{.ImportPath}}{{end}}`, "./..."))
	paths = slices.DeleteFunc(paths, func(path string) bool {
		return strings.Contains(path+"/", "/internal/") || strings.HasPrefix(path, module+"test/")
	})
	// With either set of flags, the Makefile has already compiled the packages.
	flags := []string{"-trimpath", "-buildmode=pie", "-tags=sqlite_fts5,sqlite_math_functions"}
	if info, ok := debug.ReadBuildInfo(); ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		flags = []string{"-race"}
	}
	exportFiles := map[string]string{}
	for line := range strings.Lines(b.run(t, "go", slices.Concat([]string{"list", "-export", "-f", "{{.ImportPath}} {{.Export}}"}, flags, paths)...)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exportFiles[path] = file
	}
	compiled := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exportFiles[path]) })
	for _, path := range paths {
		pkg, err := compiled.Import(path)
		check(t, err, "read the API of "+path)
		packages = append(packages, pkg)
	}
	return packages
}

func exported(pkg *types.Package) (objects []types.Object) {
	for _, name := range pkg.Scope().Names() {
		if token.IsExported(name) {
			objects = append(objects, pkg.Scope().Lookup(name))
		}
	}
	return objects
}

// apiPrinter leaves out what can change without breaking a caller: the names of
// parameters, and whether a type is declared in place or is an alias of an internal one.
type apiPrinter struct {
	publicNames map[string]string // by the name of the internal type
	lines       []string
	mentioned   []string // the module's types that the lines refer to, by their full names
}

func (p *apiPrinter) addAlias(alias *types.Alias) {
	if target := types.TypeString(types.Unalias(alias), nil); strings.Contains(target, "/internal/") {
		p.publicNames[target] = types.TypeString(alias, nil)
	}
}

func (p *apiPrinter) add(format string, args ...any) {
	p.lines = append(p.lines, "go "+strings.ReplaceAll(fmt.Sprintf(format, args...), module, ""))
}

func (p *apiPrinter) addObject(object types.Object) {
	name := object.Pkg().Path() + "." + object.Name()
	switch object := object.(type) {
	case *types.Const:
		p.add("const %s %s = %s", name, p.text(object.Type()), object.Val().ExactString())
	case *types.Var:
		p.add("var %s %s", name, p.text(object.Type()))
	case *types.Func:
		p.add("func %s %s", name, p.text(object.Type()))
	case *types.TypeName:
		p.addType(name, object.Type())
	}
}

func (p *apiPrinter) addType(name string, typ types.Type) {
	if structure, ok := typ.Underlying().(*types.Struct); ok {
		p.add("type %s struct", name)
		for field := range structure.Fields() {
			if field.Exported() {
				p.add("field %s.%s %s", name, field.Name(), p.text(field.Type()))
			}
		}
	} else {
		// An interface is one line, because a new method breaks its implementations.
		p.add("type %s %s", name, p.text(typ.Underlying()))
	}
	for receiver, set := range map[string]*types.MethodSet{name: types.NewMethodSet(typ), "*" + name: types.NewMethodSet(types.NewPointer(typ))} {
		for method := range set.Methods() {
			if method.Obj().Exported() {
				p.add("method (%s).%s %s", receiver, method.Obj().Name(), p.text(method.Type()))
			}
		}
	}
}

var qualifiedName = regexp.MustCompile(regexp.QuoteMeta(module) + `[\w/]+\.\w+`)

func (p *apiPrinter) text(typ types.Type) string {
	if s, ok := typ.(*types.Signature); ok && s.TypeParams().Len() == 0 {
		typ = types.NewSignatureType(nil, nil, nil, unnamed(s.Params()), unnamed(s.Results()), s.Variadic())
	}
	return qualifiedName.ReplaceAllStringFunc(types.TypeString(typ, nil), func(name string) string {
		p.mentioned = append(p.mentioned, name)
		return cmp.Or(p.publicNames[name], name)
	})
}

func unnamed(tuple *types.Tuple) *types.Tuple {
	var vars []*types.Var
	for v := range tuple.Variables() {
		vars = append(vars, types.NewParam(token.NoPos, nil, "", v.Type()))
	}
	return types.NewTuple(vars...)
}
