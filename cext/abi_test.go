package cext_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// TestABIMatchesSQLite has the C compiler compare every constant, table slot and
// field in sqlite_abi.h with SQLite's own headers.
func TestABIMatchesSQLite(t *testing.T) {
	abi, err := os.ReadFile("sqlite_abi.h")
	if err != nil {
		t.Fatal(err)
	}
	var checks []string
	for _, m := range regexp.MustCompile(`SQ_(\w+) = `).FindAllStringSubmatch(string(abi), -1) {
		if slot, ok := strings.CutPrefix(m[1], "API_"); ok {
			checks = append(checks, fmt.Sprintf("SQ_%s * sizeof(void *) == offsetof(sqlite3_api_routines, %s)", m[1], slot))
		} else {
			checks = append(checks, fmt.Sprintf("SQ_%s == SQLITE_%[1]s", m[1]))
		}
	}
	for _, name := range []string{"vfs", "io_methods"} {
		body := regexp.MustCompile(`(?s)struct sq_` + name + ` \{(.*?)\};`).FindSubmatch(abi)[1]
		for _, m := range regexp.MustCompile(`\b([ixpzms]+[A-Z]\w+)[);]`).FindAllSubmatch(body, -1) {
			checks = append(checks, fmt.Sprintf("offsetof(sq_%s, %s) == offsetof(sqlite3_%[1]s, %[2]s)", name, m[1]))
		}
	}
	if len(checks) < 80 {
		t.Fatalf("found only %d things to compare", len(checks))
	}

	source := "#define SQLITE_CORE\n#include <stddef.h>\n#include \"sqlite3-binding.h\"\n#include \"sqlite3ext.h\"\n#include \"sqlite_abi.h\"\n"
	for _, check := range checks {
		source += fmt.Sprintf("_Static_assert(%s, %q);\n", check, check)
	}
	path := filepath.Join(t.TempDir(), "abi.c")
	if err := os.WriteFile(path, []byte(source), 0o644); err != nil {
		t.Fatal(err)
	}
	headers, err := exec.Command("go", "list", "-m", "-f", "{{.Dir}}", "github.com/mattn/go-sqlite3").Output()
	if err != nil {
		t.Fatal(err)
	}
	if output, err := exec.Command("cc", "-fsyntax-only", "-I.", "-I"+strings.TrimSpace(string(headers)), path).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
}
