package release

import (
	"slices"
	"strings"

	"github.com/walrust-go/walrust/test/harness"
)

// SurfaceFile is the list of a release's names, one "kind name" on each line.
const SurfaceFile = "surface.txt"

// Surface returns the sorted names that the build offers its users. It looks only from
// outside, as users do. Options, pragmas and routes cannot be listed from outside, so for
// those it returns the candidates that the build accepts.
func (b Build) Surface(t harness.T, candidates []string) []string {
	t.Helper()
	lines := slices.Concat(b.goAPI(t), b.commands(t), b.options(t, candidates), b.pragmas(t, candidates),
		b.functionsAndStatus(t), b.routesAndMetrics(t, candidates))
	slices.Sort(lines)
	return slices.Compact(lines)
}

// accepted returns the candidates of one kind whose names pass try. A name that no build
// has must fail try, or passing it would prove nothing.
func accepted(t harness.T, candidates []string, kind, absent string, try func(name string) bool) (lines []string) {
	t.Helper()
	if try(absent) {
		t.Fatalf("the %s %s is accepted, so a missing one would go unnoticed", kind, absent)
	}
	for _, line := range candidates {
		if name, ok := strings.CutPrefix(line, kind+" "); ok && try(name) {
			lines = append(lines, line)
		}
	}
	return lines
}
