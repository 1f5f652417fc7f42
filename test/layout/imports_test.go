package layout

import (
	"slices"
	"strings"
	"testing"
)

// layers lists the packages from the bottom up. A package may import those in its own layer
// and below. An entry also stands for the packages under it, unless they have one of their own.
var layers = [][]string{
	{"internal/sys"},
	{"internal/store"},
	{"internal/ltx"},
	{"internal/replication"},
	// What the engines and the node share: options, control blocks, side files, and messages over HTTP.
	{"internal/config", "internal/sys/shm", "internal/ltx/sidefile", "internal/ltx/locate",
		"internal/http/refusal", "internal/http/access", "internal/http/hrana", "internal/http/route"},
	{"restore"},
	{"capture", "internal/position", "internal/outside"},
	{"shipper"},
	{"election"},
	{"internal/query", "internal/rollback"},
	{"client", "vfs/remote", "internal/http/admin"},
	{"internal/node"},
	{"cext"},
	{"vfs"},
	{"internal/http", "gateway", "internal/supervise"},
	{"cmd", "examples", "packaging"},
	{"test"},
}

// layerOf returns the index of the longest entry that covers pkg, or -1.
func layerOf(pkg string) int {
	for {
		if i := slices.IndexFunc(layers, func(layer []string) bool { return slices.Contains(layer, pkg) }); i >= 0 {
			return i
		}
		slash := strings.LastIndex(pkg, "/")
		if slash < 0 {
			return -1
		}
		pkg = pkg[:slash]
	}
}

func TestImportsRunOneWay(t *testing.T) {
	for _, file := range sources(t) {
		if file.isTest { // a test may put its package together with those above it
			continue
		}
		own := layerOf(file.pkg)
		if own < 0 {
			t.Errorf("%s is in no layer: add it to the table in this test", file.pkg)
		}
		for _, spec := range file.Imports {
			if imported, ours := strings.CutPrefix(strings.Trim(spec.Path.Value, `"`), module); ours && layerOf(imported) > own {
				t.Errorf("%s imports %s, which is in a higher layer", file.path, imported)
			}
		}
	}
}
