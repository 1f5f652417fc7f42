package cext_test

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// goModule is the module of go.h and of every Go file's cgo preamble.
const goModule = "go"

var (
	localInclude = regexp.MustCompile(`#include "(\w+)\.h"`)
	// A declaration or definition at file scope starts in the first column.
	fileScope = regexp.MustCompile(`(?m)^([a-z_][^\n(=;{]*?)\b(\w+)(\([^{;]*[{;]| =|;)`)
	// In a function, only a declaration has a type directly before one of the shim's functions.
	blockScope  = regexp.MustCompile(`(?m)^ +(?:\w+ +)+\**(?:wr_|walrust)\w+\(`)
	shimName    = regexp.MustCompile(`\b(?:wr_|walrust)\w+`)
	cgoName     = regexp.MustCompile(`\bC\.(\w+)`)
	goExport    = regexp.MustCompile(`(?m)^//export (\w+)`)
	cString     = regexp.MustCompile(`"(?:\\.|[^"\\\n])*"`)
	moduleInMap = regexp.MustCompile(`(?m)^//\t(\w+)\.[ch] `)
)

// sourceFile is what one file takes from and gives to the other modules.
type sourceFile struct {
	name, module string
	includes     []string // modules
	uses         []string // names that may be the shim's
	defines      []string // functions and variables with external linkage
	declares     []string // the same, without a definition
}

func readSources(t *testing.T) (files []sourceFile) {
	t.Helper()
	entries, err := os.ReadDir(".")
	if err != nil {
		t.Fatal(err)
	}
	for _, entry := range entries {
		switch name := entry.Name(); {
		case strings.HasSuffix(name, ".c"), strings.HasSuffix(name, ".h"):
			files = append(files, parseC(name, readC(t, name)))
		case strings.HasSuffix(name, ".go") && !strings.HasSuffix(name, "_test.go"):
			text := readFile(t, name)
			files = append(files, sourceFile{name: name, module: goModule,
				includes: submatches(localInclude, text), uses: submatches(cgoName, text), defines: submatches(goExport, text)})
		}
	}
	return files
}

func parseC(name, text string) sourceFile {
	file := sourceFile{name: name, module: strings.TrimSuffix(name, filepath.Ext(name)), includes: submatches(localInclude, text)}
	file.includes = slices.DeleteFunc(file.includes, func(module string) bool { return module == "_cgo_export" && name == "go.h" })
	text = cString.ReplaceAllString(text, `""`)
	file.uses = shimName.FindAllString(text, -1)
	for _, m := range fileScope.FindAllStringSubmatch(text, -1) {
		specifiers, symbol, rest := strings.Fields(m[1]), m[2], m[3]
		isPrototype := strings.HasPrefix(rest, "(") && strings.HasSuffix(rest, ";")
		switch {
		case slices.Contains(specifiers, "static"), slices.Contains(specifiers, "typedef"):
		case isPrototype, slices.Contains(specifiers, "extern"):
			file.declares = append(file.declares, symbol)
		default:
			file.defines = append(file.defines, symbol)
		}
	}
	for _, match := range blockScope.FindAllString(text, -1) {
		if first := strings.Fields(match)[0]; first != "return" && first != "else" {
			file.declares = append(file.declares, strings.TrimSpace(match))
		}
	}
	return file
}

func submatches(pattern *regexp.Regexp, text string) (found []string) {
	for _, m := range pattern.FindAllStringSubmatch(text, -1) {
		found = append(found, m[1])
	}
	return found
}

// TestIncludesRunOneWay requires each module to include only modules that the package
// comment lists before it. So the includes have no cycle, and that list stays true.
func TestIncludesRunOneWay(t *testing.T) {
	order := submatches(moduleInMap, readFile(t, "doc.go"))
	unseen := slices.Clone(order)
	for _, file := range readSources(t) {
		unseen = slices.DeleteFunc(unseen, func(module string) bool { return module == file.module })
		place := slices.Index(order, file.module)
		if place < 0 {
			t.Errorf("doc.go does not list %s", file.name)
			continue
		}
		for _, included := range file.includes {
			if !slices.Contains(order[:place+1], included) {
				t.Errorf("%s includes %s.h, which doc.go does not list before it", file.name, included)
			}
		}
	}
	if len(unseen) > 0 {
		t.Errorf("doc.go lists %v, which do not exist", unseen)
	}
}

// TestIncludesShowEveryCall requires a file that uses another module's function or variable to
// include that module's header itself. A cycle of calls is then a cycle of includes.
func TestIncludesShowEveryCall(t *testing.T) {
	files := readSources(t)
	definedIn := map[string]string{}
	for _, file := range files {
		for _, symbol := range file.defines {
			definedIn[symbol] = file.module
		}
	}
	if definedIn["wr_admit"] != "gate" || definedIn["wr_forked"] != "fork" || definedIn["walrustOpen"] != goModule {
		t.Fatalf("the definitions were misread: %v", definedIn)
	}
	for _, file := range files {
		for _, symbol := range file.declares {
			if file.name != definedIn[symbol]+".h" {
				t.Errorf("%s declares %s: only the header of the file that defines it may", file.name, symbol)
			}
		}
		for _, symbol := range file.uses {
			if module, ok := definedIn[symbol]; ok && module != file.module && !slices.Contains(file.includes, module) {
				t.Errorf("%s uses %s, and does not include %s.h", file.name, symbol, module)
			}
		}
	}
}
