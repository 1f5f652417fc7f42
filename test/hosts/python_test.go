package hosts

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestPythonFromTheWheel(t *testing.T) {
	t.Parallel()
	need(t, "Debian's python3-pip", "/usr/bin/python3 -c 'import pip, sqlite3, venv'")
	require.OK(t, makePackages())
	home := newMachine(t)
	// The system's packages supply pip and gunicorn, so nothing is downloaded.
	home.run("/usr/bin/python3 -m venv --without-pip --system-site-packages venv")
	home = home.withPath(home.dir+"/venv/bin").with("PIP_NO_INDEX=1", "PIP_DISABLE_PIP_VERSION_CHECK=1")
	home.run(documented(t, "install.md", "pip"))

	for name, test := range map[string]func(machine){
		"helper": func(m machine) {
			m.take("test/hosts/testdata/helper.py")
			require.Equal(m.t, "the check of the helper", m.run("python3 helper.py"), "checked")
		},
		"main job": func(m machine) {
			mainJob(m, "examples/python/notes.py", documented(m.t, "hosts.md", "Python"))
		},
		"multiprocessing": testMultiprocessing,
		"gunicorn":        testGunicorn,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(machine{t, t.TempDir(), home.env})
		})
	}
}

func testMultiprocessing(installed machine) {
	t := installed.t
	cluster := harness.NewCluster(t, harness.FakeS3)
	node := installed.on(cluster, "a")
	node.take("examples/python/workers.py")
	require.Equal(t, "the output", node.run(documented(t, "hosts.md", "multiprocessing")), "40 in all")
	require.Equal(t, "the epoch", fmt.Sprint(cluster.Bucket.Lease().Epoch), "1")
	requireReleased(t, cluster)
	require.Equal(t, "the restored count", restored(installed, cluster, "SELECT count(DISTINCT body) FROM notes"), "40")
}

func testGunicorn(installed machine) {
	t := installed.t
	need(t, "Debian's gunicorn", "/usr/bin/python3 -c 'import gunicorn'")
	cluster := harness.NewCluster(t, harness.FakeS3)

	leader := startGunicorn(installed.on(cluster, "a"))
	leader.postToEveryWorker(http.StatusOK)
	follower := startGunicorn(installed.on(cluster, "b"))
	follower.postToEveryWorker(http.StatusServiceUnavailable)
	leader.postToEveryWorker(http.StatusOK)
	awaitAnswer(t, func() string { return follower.request("GET") }, "200 ", "200 8 in all")
	require.Equal(t, "the epoch", fmt.Sprint(cluster.Bucket.Lease().Epoch), "1")

	leader.kill()
	awaitAnswer(t, func() string { return follower.request("POST") }, "503 8 in all", "200 9 in all")
	follower.postToEveryWorker(http.StatusOK)
	follower.terminate()
	requireReleased(t, cluster)
	require.Equal(t, "the count of notes and of workers",
		restored(installed, cluster, "SELECT count(*), count(DISTINCT worker) FROM notes"), "13|8")
}

const gunicornWorkers = 4

type gunicorn struct {
	*program
	address string
}

func startGunicorn(node machine) gunicorn {
	t := node.t
	t.Helper()
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.OK(t, err)
	defer listener.Close()
	socket, err := listener.File()
	require.OK(t, err)
	defer socket.Close()
	node.take("examples/python/web.py")
	return gunicorn{node.with("ADDRESS=fd://3").start(documented(t, "hosts.md", "gunicorn"), socket), listener.Addr().String()}
}

// request returns the status and the body.
func (g gunicorn) request(method string) string {
	g.t.Helper()
	request, err := http.NewRequest(method, "http://"+g.address, strings.NewReader(""))
	require.OK(g.t, err)
	response, err := (&http.Client{Timeout: harness.Patience}).Do(request)
	require.OK(g.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	require.OK(g.t, err)
	return fmt.Sprint(response.StatusCode, " ", strings.TrimSpace(string(body)))
}

// postToEveryWorker holds back each body until all the requests have been taken
// up. A worker serves one at a time, so each gets one, and they write together.
func (g gunicorn) postToEveryWorker(want int) {
	g.t.Helper()
	send := func(conn net.Conn, text string) {
		_, err := io.WriteString(conn, text)
		require.OK(g.t, err)
	}
	expect := func(conn net.Conn, status int) {
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		require.OK(g.t, err)
		defer response.Body.Close()
		require.Equal(g.t, "a worker's status", fmt.Sprint(response.StatusCode), fmt.Sprint(status))
	}
	var conns []net.Conn
	for range gunicornWorkers {
		conn, err := net.Dial("tcp", g.address)
		require.OK(g.t, err)
		defer conn.Close()
		require.OK(g.t, conn.SetDeadline(time.Now().Add(harness.Patience)))
		send(conn, "POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 4\r\nExpect: 100-continue\r\n\r\n")
		expect(conn, http.StatusContinue)
		conns = append(conns, conn)
	}
	for _, conn := range conns {
		send(conn, "note")
	}
	for _, conn := range conns {
		expect(conn, want)
	}
}
