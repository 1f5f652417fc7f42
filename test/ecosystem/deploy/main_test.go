// Package deploy gives the alerts in docs/operations.md and the recipes of docs/deploy.md to the
// programs that are to read them. It also runs each recipe in Linux namespaces, taking commands,
// environment, probes and grace periods from the recipe's files. Run `make ecosystem-setup` first.
package deploy

import (
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

const (
	checkout = "../../.."
	examples = checkout + "/examples/"
	tools    = checkout + "/.tools/"
)

// parse decodes a file under examples/, once the parser of its kind has accepted it.
func parse[V any](t *testing.T, kind, file string) (value V) {
	t.Helper()
	require.OK(t, json.Unmarshal([]byte(run(t, "", tools+"parse-recipe", kind, examples+file)), &value))
	return value
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	require.OK(t, err)
	return string(content)
}

// documented returns the first block in a language under a heading of docs/operations.md.
func documented(t *testing.T, heading, language string) string {
	t.Helper()
	_, section, _ := strings.Cut(readFile(t, checkout+"/docs/operations.md"), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	_, block, _ := strings.Cut(section, "```"+language+"\n")
	block, _, found := strings.Cut(block, "```")
	if !found {
		t.Fatalf("docs/operations.md has no %s under %q", language, heading)
	}
	return block
}

// writeFile returns the path of a new file.
func writeFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	require.OK(t, os.WriteFile(path, []byte(content), 0o644))
	return path
}

// run returns the output of a program that must succeed.
func run(t *testing.T, input, program string, args ...string) string {
	t.Helper()
	if _, err := exec.LookPath(program); err != nil {
		t.Fatalf("%s is missing, and `make ecosystem-setup` installs it: %v", filepath.Base(program), err)
	}
	cmd := exec.Command(program, args...)
	cmd.Stdin = strings.NewReader(input)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, output)
	}
	return string(output)
}
