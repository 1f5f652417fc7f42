package hosts

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
	"github.com/walrust-go/walrust/test/s3test"
)

// requireGracefulStop runs command with the library, a URI and then arguments. The program must
// commit one row to t, leave it for the stop to ship, and end as want says.
func requireGracefulStop(t *testing.T, want harness.Exit, command []string, arguments ...string) {
	t.Helper()
	cluster := harness.NewCluster(t, harness.FakeS3, "sync_interval=1h")
	node := cluster.Node("a")
	result := node.Run(command[0], slices.Concat(command[1:], []string{harness.Library(t), node.URI("app.db")}, arguments)...)
	require.Equal(t, "the result", result, harness.Result{Exit: want})
	require.Equal(t, "the restored rows", cluster.Operator.PlainSQL(cluster.Restore("app.db"), "SELECT x FROM t"), "1")
	requireReleased(t, cluster)
}

// compile returns the command that runs a C program from testdata/.
func compile(t *testing.T, source, flags string) []string {
	t.Helper()
	needSQLiteHeaders(t)
	m := newMachine(t)
	m.take("test/hosts/testdata/" + source)
	m.take("test/hosts/testdata/host.h")
	m.run("cc -Wall -Wextra -Werror -o program " + source + " " + flags)
	return []string{filepath.Join(m.dir, "program")}
}

func TestCHandlerThatReraises(t *testing.T) {
	t.Parallel()
	// Each set of linker flags keeps the addresses of libc's functions in a different table or page.
	for linking, cases := range map[string][]string{
		"-Wl,-z,lazy":                  {"raise idle", "kill idle", "unblock idle", "resethand idle", "resethand sqlite", "unblock sqlite"},
		"-Wl,-z,relro,-z,now":          {"resethand idle"},
		"-fno-plt":                     {"resethand idle"},
		"-fno-pie -no-pie -Wl,-z,lazy": {"resethand idle"},
	} {
		t.Run(linking, func(t *testing.T) {
			t.Parallel()
			program := compile(t, "reraise.c", linking+" -lsqlite3")
			for _, arguments := range cases {
				t.Run(arguments, func(t *testing.T) {
					t.Parallel()
					requireGracefulStop(t, harness.DiedBy(syscall.SIGTERM), program, strings.Fields(arguments)...)
				})
			}
		})
	}
}

func TestSignalFromOutsideEndsASleepingProgram(t *testing.T) {
	t.Parallel()
	program := compile(t, "sleeper.c", "-std=c11 -lsqlite3")
	for _, handler := range []string{"none", "chain"} {
		t.Run("handler "+handler, func(t *testing.T) {
			t.Parallel()
			requireGracefulStop(t, harness.DiedBy(syscall.SIGTERM), program, fmt.Sprint(int(syscall.SIGTERM)), handler)
			for _, signal := range []syscall.Signal{syscall.SIGINT, syscall.SIGHUP} {
				node := harness.NewCluster(t, harness.FakeS3).Node("a")
				result := node.Run(program[0], harness.Library(t), node.URI("app.db"), fmt.Sprint(int(signal)), handler)
				require.Equal(t, "the result", result, harness.Result{Exit: harness.DiedBy(signal)})
			}
		})
	}
}

func TestSigtermFlushesWhileTheWokenThreadHasTheLockOfTheLog(t *testing.T) {
	t.Parallel()
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := cluster.Node("a")
	host := node.Start(compile(t, "logger.c", "-pthread -lsqlite3")[0], harness.Library(t), node.URI("app.db"))
	await := func(file string) {
		harness.Eventually(t, func() error {
			_, err := os.Stat(node.Path(file))
			return err
		})
	}
	await("created")
	outage := node.Proxy.Add(s3test.Match{Method: "PUT", Key: "/0000/"}, s3test.Refuse())
	require.OK(t, os.WriteFile(node.Path("insert"), nil, 0o600))
	await("logging")
	require.Eventually(t, "the host sleeps", func() bool { return strings.Contains(read(t, fmt.Sprintf("/proc/%d/status", host.PID())), "State:\tS") })
	outage.Remove()
	host.Terminate()
	require.Equal(t, "the restored rows", cluster.Operator.PlainSQL(cluster.Restore("app.db"), "SELECT x FROM t"), "1")
}

func TestInterruptThatAParentPassesOnDoesNotCutTheFlushShort(t *testing.T) {
	t.Parallel()
	requireGracefulStop(t, harness.DiedBy(syscall.SIGINT), compile(t, "twice.c", "-pthread -lsqlite3"))
}

func TestNodeStopsBySignal(t *testing.T) {
	t.Parallel()
	driver := filepath.Join(checkout, ".tools/node/node_modules/better-sqlite3")
	need(t, "better-sqlite3", `node -e 'new (require("`+driver+`"))(":memory:")'`)
	const program = `const [library, uri, driver] = process.argv.slice(1), Database = require(driver);
		const [path, options] = uri.slice('file:'.length).split('?');
		const loader = new Database(':memory:').loadExtension(library);
		const db = new Database(loader.prepare('SELECT walrust_register(?, ?)').pluck().get(decodeURI(path), options));
		db.exec('CREATE TABLE t(x); PRAGMA walrust_sync');
		setInterval(() => {}, 1000);
		const insert = () => db.exec('INSERT INTO t VALUES(1)'), send = (name) => process.kill(process.pid, name);`
	for name, end := range map[string]struct {
		code   string
		signal syscall.Signal
	}{
		"SIGTERM":                  {"insert(); send('SIGTERM')", syscall.SIGTERM},
		"SIGINT":                   {"insert(); send('SIGINT')", syscall.SIGINT},
		"a listener that reraises": {"process.once('SIGTERM', () => { insert(); send('SIGTERM') }); send('SIGTERM')", syscall.SIGTERM},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			requireGracefulStop(t, harness.DiedBy(end.signal), []string{"node", "-e", program + end.code}, driver)
		})
	}
}

// Ruby turns the signal into an exception, and raises it again when it has cleaned up.
func TestRubyStopsBySignal(t *testing.T) {
	t.Parallel()
	need(t, "ruby-sqlite3", `ruby -e 'require "sqlite3"'`)
	requireGracefulStop(t, harness.DiedBy(syscall.SIGTERM), []string{"ruby", "-rsqlite3", "-e", fmt.Sprintf(`
		loader = SQLite3::Database.new(":memory:")
		loader.enable_load_extension(true)
		loader.load_extension(ARGV[0])
		flags = SQLite3::Constants::Open
		db = SQLite3::Database.new(ARGV[1], flags: flags::READWRITE | flags::CREATE | flags::URI)
		db.execute_batch("CREATE TABLE t(x); PRAGMA walrust_sync; INSERT INTO t VALUES(1)")
		Process.kill(%d, Process.pid)
		sleep`, syscall.SIGTERM)})
}

func TestHostThatUnloadsSQLiteBeforeItExits(t *testing.T) {
	t.Parallel()
	requireGracefulStop(t, harness.Exit{}, compile(t, "unload.c", "-ldl"))
}

// A Go program runs no exit handlers, so it calls walrust_shutdown.
func TestGoProgramThatLoadsTheLibrary(t *testing.T) {
	t.Parallel()
	program := filepath.Join(t.TempDir(), "loader")
	goOutput(t, "build", "-buildvcs=false", "-race", "-o", program, "./test/hosts/testdata/loader")
	requireGracefulStop(t, harness.Exit{}, []string{program})
}
