// Command record builds a release from the git history, and writes its fixtures
// and its surface.txt to test/release/testdata. Add the release to release.Releases, and run:
//
//	make all && go run ./test/release/record NAME
package main

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/release"
)

func main() {
	i := slices.IndexFunc(release.Releases, func(r release.Release) bool { return len(os.Args) == 2 && r.Name == os.Args[1] })
	if i < 0 {
		fmt.Fprintln(os.Stderr, "usage: record NAME, with a name from release.Releases")
		os.Exit(2)
	}
	if err := harness.Run(os.Stderr, func(t harness.T) { record(t, release.Releases[i]) }); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func record(t harness.T, r release.Release) {
	if _, err := os.Stat(r.Dir(t)); err == nil {
		t.Fatalf("%s exists, and a release is recorded only once", r.Dir(t))
	}
	build, staged := r.Build(t), t.TempDir()
	writeHistory(t, build).save(filepath.Join(staged, release.HistoryFixture))
	writeQuorum(t, build).save(filepath.Join(staged, release.QuorumFixture))
	writeFile(t, filepath.Join(staged, release.SurfaceFile), []byte(listSurface(t, build)))
	must(t, os.CopyFS(r.Dir(t), os.DirFS(staged)))
}

func must(t harness.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func writeFile(t harness.T, path string, data []byte) {
	t.Helper()
	must(t, os.MkdirAll(filepath.Dir(path), 0o755))
	must(t, os.WriteFile(path, data, 0o644))
}
