package remote_test

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

const module = "github.com/walrust-go/walrust"

func requireLinks(t *testing.T, pkg, wanted string, forbidden ...string) {
	t.Helper()
	output, err := exec.Command("go", "list", "-deps", pkg).Output()
	require.OK(t, err)
	linked := strings.Fields(string(output))
	if !slices.Contains(linked, wanted) {
		t.Errorf("%s does not link %s", pkg, wanted)
	}
	for _, path := range forbidden {
		if slices.Contains(linked, path) {
			t.Errorf("%s links %s", pkg, path)
		}
	}
}

// Two SQLites in a process drop each other's locks, and sqlite3vfs hangs in a forked child.
func TestTheLoadableLibraryLinksNoSQLite(t *testing.T) {
	requireLinks(t, module+"/cmd/loadvfs", module+"/cext", "github.com/mattn/go-sqlite3", "github.com/psanford/sqlite3vfs")
}

func TestThisPackageLinksNoReplication(t *testing.T) {
	requireLinks(t, module+"/vfs/remote", "github.com/psanford/sqlite3vfs", module+"/vfs", module+"/cext", module+"/internal/node")
}
