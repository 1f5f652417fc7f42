package cext_test

import (
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/walrust-go/walrust/internal/sys/shm"
)

// TestABIMatchesSQLite has the C compiler compare every constant and table slot in
// sqlite_abi.h, and the place and type of every field, with SQLite's own headers.
func TestABIMatchesSQLite(t *testing.T) {
	abi := readC(t, "sqlite_abi.h")
	source := "#define SQLITE_CORE\n#include \"sqlite3-binding.h\"\n#include \"sqlite3ext.h\"\n#include \"sqlite_abi.h\"\n"
	var checks []string
	for _, m := range regexp.MustCompile(`SQ_(\w+) = `).FindAllStringSubmatch(abi, -1) {
		if slot, ok := strings.CutPrefix(m[1], "API_"); ok {
			checks = append(checks, fmt.Sprintf("SQ_%s * sizeof(void *) == offsetof(sqlite3_api_routines, %s)", m[1], slot))
		} else {
			checks = append(checks, fmt.Sprintf("SQ_%s == SQLITE_%[1]s", m[1]))
		}
	}
	checks = append(checks, sameType("sq_int64", "sqlite3_int64"), sameType("sq_function", "sqlite3_syscall_ptr"))

	// To C, a pointer to our struct is another type than one to SQLite's. So types are
	// compared on a copy of each struct that is written with SQLite's names.
	inSQLitesNames := strings.NewReplacer("sq_connection", "sqlite3", "sq_function", "sqlite3_syscall_ptr", "sq_", "sqlite3_")
	for _, m := range regexp.MustCompile(`struct (sq_\w+) \{([^}]*)\}`).FindAllStringSubmatch(abi, -1) {
		ours, theirs, copied := m[1], inSQLitesNames.Replace(m[1]), m[1]+"_copy"
		source += fmt.Sprintf("typedef struct {%s} %s;\n", inSQLitesNames.Replace(m[2]), copied)
		for _, field := range fieldNames(t, m[2]) {
			checks = append(checks, fmt.Sprintf("offsetof(%s, %s) == offsetof(%s, %[2]s)", ours, field, theirs),
				sameType(typeOfField(copied, field), typeOfField(theirs, field)))
		}
	}
	if len(checks) < 130 {
		t.Fatalf("found only %d things to compare", len(checks))
	}

	headers, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/mattn/go-sqlite3").Output()
	if err != nil {
		t.Fatal(err)
	}
	requireCompiles(t, source, checks, "-I"+strings.TrimSpace(string(headers)))
}

// TestSharedMemoryMatchesGo compares the place and type of every field that control.h
// mirrors with the Go field of the same name.
func TestSharedMemoryMatchesGo(t *testing.T) {
	cTypes := map[reflect.Type]string{reflect.TypeFor[atomic.Uint64](): "uint64_t", reflect.TypeFor[atomic.Int64](): "int64_t",
		reflect.TypeFor[atomic.Uint32](): "uint32_t", reflect.TypeFor[atomic.Int32](): "int32_t"}
	header := readC(t, "control.h")
	var checks []string
	for mirror, original := range map[string]reflect.Type{"wr_node_control": reflect.TypeFor[shm.Node](), "wr_database_control": reflect.TypeFor[shm.Database]()} {
		body := regexp.MustCompile(`\{([^}]*)\} ` + mirror + `;`).FindStringSubmatch(header)
		if body == nil {
			t.Fatalf("control.h has no %s", mirror)
		}
		goFields := flatten(original, "", 0)
		for _, name := range fieldNames(t, body[1]) {
			field, ok := goFields[strings.ReplaceAll(name, "_", "")]
			if !ok || cTypes[field.Type] == "" {
				t.Fatalf("%v has no atomic integer for %s.%s", original, mirror, name)
			}
			checks = append(checks, fmt.Sprintf("offsetof(%s, %s) == %d", mirror, name, field.Offset),
				sameType(typeOfField(mirror, name), cTypes[field.Type]))
		}
	}
	requireCompiles(t, "#include \"control.h\"\n", checks)
}

// flatten returns the fields of a struct and of the structs in it, with offsets from the
// outermost. The field Commit.sequence has the key "commitsequence".
func flatten(outer reflect.Type, prefix string, offset uintptr) map[string]reflect.StructField {
	fields := map[string]reflect.StructField{}
	for field := range outer.Fields() {
		key := prefix + strings.ToLower(field.Name)
		field.Offset += offset
		fields[key] = field
		if field.Type.Kind() == reflect.Struct {
			maps.Copy(fields, flatten(field.Type, key, field.Offset))
		}
	}
	return fields
}

func readFile(t *testing.T, name string) string {
	t.Helper()
	text, err := os.ReadFile(name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// readC returns a C file without its comments.
func readC(t *testing.T, name string) string {
	t.Helper()
	return regexp.MustCompile(`(?s)/\*.*?\*/`).ReplaceAllString(readFile(t, name), "")
}

var (
	functionPointer = regexp.MustCompile(`\(\*(\w+)\)\(`)
	plainField      = regexp.MustCompile(`(\w+)\s*$`)
)

// fieldNames returns every field of a C struct's body. It fails on a declaration that it cannot read.
func fieldNames(t *testing.T, body string) (names []string) {
	t.Helper()
	for declaration := range strings.SplitSeq(strings.TrimSuffix(strings.TrimSpace(body), ";"), ";") {
		if m := functionPointer.FindStringSubmatch(declaration); m != nil {
			names = append(names, m[1])
			continue
		}
		for declarator := range strings.SplitSeq(declaration, ",") {
			m := plainField.FindStringSubmatch(declarator)
			if m == nil {
				t.Fatalf("found no field in %q", declaration)
			}
			names = append(names, m[1])
		}
	}
	return names
}

func typeOfField(structure, field string) string {
	return fmt.Sprintf("__typeof__(((%s *)0)->%s)", structure, field)
}

func sameType(a, b string) string { return fmt.Sprintf("__builtin_types_compatible_p(%s, %s)", a, b) }

// requireCompiles requires each check, a constant expression in C, to be true after source.
func requireCompiles(t *testing.T, source string, checks []string, flags ...string) {
	t.Helper()
	source += "#include <stddef.h>\n"
	for _, check := range checks {
		source += fmt.Sprintf("_Static_assert(%s, %q);\n", check, check)
	}
	path := filepath.Join(t.TempDir(), "abi.c")
	if err := os.WriteFile(path, []byte(source), 0o644); err != nil {
		t.Fatal(err)
	}
	if output, err := exec.Command("cc", append(flags, "-fsyntax-only", "-I.", path)...).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}
