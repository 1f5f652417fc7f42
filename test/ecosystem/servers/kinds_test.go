// Package servers runs walrust inside application servers: php-fpm, Django under
// gunicorn, puma, and Node with node:sqlite. Each serves a program from testdata/.
// Run `make all` and install.sh first.
package servers

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

const checkout = "../../.."

// kind is one application server.
type kind struct {
	name string
	// install puts the application in the node's directory, and returns the command that serves it.
	install func(t *testing.T, node *harness.Node, address string) []string
	ask     func(address, method string) (string, error)
	workers int
	// stops has the signals that stop the server, and how each ends its first process.
	stops map[syscall.Signal]harness.Exit
}

var (
	phpFPM = kind{name: "php-fpm", install: installPHP, ask: askFastCGI, workers: 3,
		stops: map[syscall.Signal]harness.Exit{syscall.SIGTERM: {}, syscall.SIGQUIT: {}}}
	django = kind{name: "django", install: installDjango, ask: askHTTP, workers: 2,
		stops: map[syscall.Signal]harness.Exit{syscall.SIGTERM: {}, syscall.SIGINT: {}}}
	puma = kind{name: "puma", install: installPuma("2"), ask: askHTTP, workers: 2,
		stops: map[syscall.Signal]harness.Exit{syscall.SIGTERM: harness.DiedBy(syscall.SIGTERM), syscall.SIGINT: {}}}
	pumaSingle = kind{name: "puma without workers", install: installPuma("0"), ask: askHTTP, workers: 1,
		stops: map[syscall.Signal]harness.Exit{syscall.SIGTERM: harness.DiedBy(syscall.SIGTERM)}}
	nodeSQLite = kind{name: "node:sqlite", install: installNode, ask: askHTTP, workers: 1,
		stops: map[syscall.Signal]harness.Exit{syscall.SIGTERM: harness.DiedBy(syscall.SIGTERM), syscall.SIGINT: harness.DiedBy(syscall.SIGINT)}}
)

// place copies files into dir, beside a link to the library.
func place(t *testing.T, dir string, files ...string) {
	t.Helper()
	require.OK(t, os.MkdirAll(dir, 0o755))
	require.OK(t, os.Symlink(harness.Library(t)+".so", filepath.Join(dir, "libwalrust.so")))
	for _, file := range files {
		require.OK(t, harness.CopyFile(file, filepath.Join(dir, filepath.Base(file))))
	}
}

// Without process_control_timeout the master kills its workers as soon as it has told them to stop.
const fpmConfig = `[global]
error_log = /proc/self/fd/2
process_control_timeout = 15s
[notes]
listen = %s
pm = static
pm.max_children = 3
clear_env = no
catch_workers_output = yes
chdir = %s
`

func installPHP(t *testing.T, node *harness.Node, address string) []string {
	programs, _ := filepath.Glob("/usr/sbin/php-fpm*") // the pattern is well formed
	if len(programs) == 0 {
		t.Fatal("php-fpm is missing: run install.sh")
	}
	place(t, node.Dir, "testdata/notes.php")
	require.OK(t, os.WriteFile(node.Path("fpm.conf"), fmt.Appendf(nil, fpmConfig, address, node.Dir), 0o644))
	return []string{programs[0], "--nodaemonize", "--force-stderr", "--allow-to-run-as-root", "--fpm-config", node.Path("fpm.conf"),
		"-d", "sqlite3.extension_dir=" + filepath.Dir(harness.Library(t)), "-d", "display_errors=1"}
}

func installDjango(t *testing.T, node *harness.Node, address string) []string {
	place(t, node.Dir, "testdata/notes.py")
	place(t, node.Path("walrust"), checkout+"/packaging/python/walrust/__init__.py")
	return []string{"/usr/bin/python3", "-m", "gunicorn", "--workers", "2", "--bind", address, "notes:application"}
}

func installPuma(workers string) func(*testing.T, *harness.Node, string) []string {
	return func(t *testing.T, node *harness.Node, address string) []string {
		place(t, node.Dir, "testdata/notes.ru")
		require.OK(t, os.WriteFile(node.Path("puma.rb"), []byte("preload_app! false\n"), 0o644))
		return []string{"puma", "--config", "puma.rb", "--workers", workers, "--threads", "1:1", "--bind", "tcp://" + address, "notes.ru"}
	}
}

func installNode(t *testing.T, node *harness.Node, address string) []string {
	program, err := filepath.Abs(checkout + "/.tools/node-24/bin/node")
	require.OK(t, err)
	place(t, node.Dir, "testdata/notes.mjs")
	place(t, node.Path("node_modules/walrust"), checkout+"/packaging/npm/index.js")
	return []string{program, "notes.mjs", address}
}
