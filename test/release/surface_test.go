package release

import (
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

func TestEveryReleasedNameIsStillThere(t *testing.T) {
	t.Parallel()
	released := map[string]string{} // by line, a release that has it
	for _, r := range Releases {
		text, err := os.ReadFile(filepath.Join(r.Dir(t), SurfaceFile))
		require.OK(t, err)
		for line := range strings.SplitSeq(strings.TrimSpace(string(text)), "\n") {
			released[line] = r.Name
		}
	}
	lines := slices.Sorted(maps.Keys(released))
	today := Current(t).Surface(t, lines)
	for _, line := range lines {
		if !slices.Contains(today, line) {
			t.Errorf("gone or changed since %s: %s", released[line], line)
		}
	}
}
