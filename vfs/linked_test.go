package vfs

import (
	"os"
	"regexp"
	"strings"
	"testing"
)

// A slot that linked.c lacks would be a call to address 0 under the tag sqlite_omit_load_extension.
func TestLinkedTableHasEveryFunction(t *testing.T) {
	abi, err := os.ReadFile("../cext/sqlite_abi.h")
	if err != nil {
		t.Fatal(err)
	}
	table, err := os.ReadFile("linked.c")
	if err != nil {
		t.Fatal(err)
	}
	slots := regexp.MustCompile(`SQ_API_(\w+) =`).FindAllStringSubmatch(string(abi), -1)
	if len(slots) == 0 {
		t.Fatal("found no slots in sqlite_abi.h")
	}
	for _, slot := range slots {
		// SQLite's table puts an x before the names that would clash with a macro.
		if entry := "X(" + slot[1] + ", " + strings.TrimPrefix(slot[1], "x") + ")"; !strings.Contains(string(table), entry) {
			t.Errorf("add %s to EACH_FUNCTION in linked.c", entry)
		}
	}
}
