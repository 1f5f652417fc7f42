package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/release"
)

// transient matches the files that do not matter once a node's processes have ended (see
// docs/format.md), and SQLite's wal-index.
var transient = regexp.MustCompile(`(^|/)(board|tmp|sockets|databases|gathered)(/|$)|-shm$`)

// save writes the stopped cluster to dir as a fixture.
func (s *scenario) save(dir string) {
	var listed []release.Listed
	listed, s.manifest.Epochs = s.build.ReadLog(s.t, s.Cluster)
	for _, point := range listed {
		summary, ok := s.summaries[point.TXID]
		if !ok {
			s.t.Fatalf("the writer never saw the restore point %+v", point)
		}
		s.manifest.Points = append(s.manifest.Points, release.Point{Listed: point, Summary: summary,
			SHA256: s.build.RestoreHash(s.t, s.Cluster, "--txid", fmt.Sprint(point.TXID))})
	}
	manifest, err := json.MarshalIndent(s.manifest, "", "  ")
	must(s.t, err)
	writeFile(s.t, filepath.Join(dir, "manifest.json"), append(manifest, '\n'))

	for key, data := range s.Bucket.Contents("") {
		s.saveFile(filepath.Join(dir, "bucket", key), []byte(data))
	}
	for _, node := range s.nodes {
		s.saveNode(filepath.Join(dir, "nodes", node.Name), node)
	}
}

// claimLock matches the one field in which a node writes its machine's name and its own path.
// No copy of the directory can match that field, so another value changes nothing.
var claimLock = regexp.MustCompile(`("lock":\s*)"[^"]*"`)

func (s *scenario) saveNode(dir string, node *harness.Node) {
	must(s.t, fs.WalkDir(os.DirFS(node.Dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() || transient.MatchString(name) {
			return err
		}
		data, err := os.ReadFile(node.Path(name))
		if path.Base(name) == "claims.json" {
			data = claimLock.ReplaceAll(data, fmt.Appendf(nil, `$1"host:/data/%s:1"`, path.Dir(name)))
		}
		s.saveFile(filepath.Join(dir, name), data)
		return err
	}))
}

// saveFile refuses a file that names this machine, or a path on it.
func (s *scenario) saveFile(name string, data []byte) {
	host, err := os.Hostname()
	must(s.t, err)
	// A short name could be in any binary file by chance.
	namesHost := json.Valid(data) && regexp.MustCompile(`\b`+regexp.QuoteMeta(host)+`\b`).Match(data)
	if namesHost || bytes.Contains(data, []byte(filepath.Dir(s.Operator.Dir))) {
		s.t.Fatalf("%s names this machine, or a path on it: %q", name, data)
	}
	writeFile(s.t, name, data)
}
