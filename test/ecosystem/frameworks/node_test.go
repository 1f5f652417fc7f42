package frameworks

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// deployment is one recipe's nodes on one bucket.
type deployment struct {
	recipe
	t       *testing.T
	cluster *harness.Cluster
	// saved has the notes that a node has acknowledged.
	saved []string
}

func deploy(t *testing.T, r recipe) *deployment {
	return &deployment{recipe: r, t: t, cluster: harness.NewCluster(t, harness.FakeS3)}
}

// node is a machine with the application's files in its directory.
type node struct {
	*harness.Node
	*harness.Process
	*deployment
	proxy, app string // addresses
	log        string // what the last start command printed, once it has ended
	// localise replaces the recipes' fixed ports and paths with this node's.
	localise *strings.Replacer
}

// node adds a machine with an empty disk and the first release.
func (d *deployment) node(name string) *node {
	t := d.t
	t.Helper()
	n := &node{Node: d.cluster.Node(name), deployment: d, proxy: harness.ReserveAddress(t), app: harness.ReserveAddress(t)}
	n.localise = strings.NewReplacer("127.0.0.1:3000", n.app, "127.0.0.1:9000", harness.ReserveAddress(t),
		"/usr/local/lib", filepath.Dir(harness.Library(t)),
		// php-fpm refuses root without -R, and the tests may run as root.
		"php-fpm8.2 ", "php-fpm8.2 -R ")
	n.Env = append(environment(t, n.Dir, t.TempDir()),
		"DATABASE_PATH="+n.Path("app.db"), "WALRUST_REPLICA="+d.cluster.Replica, "WALRUST_DURABILITY=bucket",
		"PROXY_LISTEN="+n.proxy, "WALRUST_ADDRESS=http://"+n.proxy)
	n.install(checkout + "/examples/proxy")
	n.install(d.example())
	return n
}

func (n *node) install(dir string) {
	n.t.Helper()
	for path, content := range files(n.t, dir) {
		n.write(path, n.localise.Replace(content))
	}
}

func (n *node) write(path, content string) {
	n.t.Helper()
	require.OK(n.t, os.MkdirAll(filepath.Dir(n.Path(path)), 0o755))
	require.OK(n.t, os.WriteFile(n.Path(path), []byte(content), 0o755))
}

// upgrade installs the second release, whose migration adds the note "migrated".
func (n *node) upgrade() *node {
	n.t.Helper()
	n.install(n.secondRelease())
	return n
}

// start runs the recipe's start command, and does not wait for it.
func (n *node) start() *node {
	n.t.Helper()
	command, _ := n.commands(n.t)
	return n.startWith(command)
}

// release runs the recipe's release step to its end.
func (n *node) release() {
	n.t.Helper()
	_, command := n.commands(n.t)
	n.RunOK("env", "-u", "WALRUST_ADDRESS", "bash", "-c", command) // it has no proxy
}

func (n *node) startWith(command string) *node {
	n.t.Helper()
	n.Process = n.Start("bash", "-c", "exec >&2 "+n.localise.Replace(command))
	// The harness would kill only the first process, and leave the servers running.
	n.t.Cleanup(n.killAll)
	return n
}

// killAll ends every process of the node at once, as the loss of a machine does. A
// process group would not hold them all, because php-fpm and walrust run make their own.
func (n *node) killAll() {
	if n.Process == nil {
		return
	}
	for _, pid := range tree(n.PID()) {
		_ = syscall.Kill(pid, syscall.SIGKILL) // it may have ended
	}
	n.wait()
}

// tree returns pid and its descendants, parents first.
func tree(pid int) []int {
	all := []int{pid}
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid)) // the pattern is well formed
	for _, path := range lists {
		children, _ := os.ReadFile(path) // the thread may have ended
		for field := range strings.FieldsSeq(string(children)) {
			if child, err := strconv.Atoi(field); err == nil {
				all = append(all, tree(child)...)
			}
		}
	}
	return all
}

// wait waits for the start command to end, and forgets it, since its pid can then be reused.
func (n *node) wait() harness.Exit {
	n.t.Helper()
	exit := n.Wait()
	n.log, n.Process = n.Stderr(), nil
	return exit
}

// stop requires SIGTERM to end the start script with success, and to leave no server behind.
func (n *node) stop() {
	n.t.Helper()
	n.Signal(syscall.SIGTERM)
	require.Equal(n.t, "the end of node "+n.Name, n.wait(), harness.Exit{})
	n.requireSilent()
}

func (n *node) requireSilent() {
	n.t.Helper()
	for _, address := range []string{n.proxy, n.app} {
		_, err := list(address)
		require.Error(n.t, err, "connection refused")
	}
}

// await waits until the application and the proxy answer. It returns the application's first answer.
func (n *node) await() []string {
	n.t.Helper()
	first := awaitList(n.t, n.app)
	awaitList(n.t, n.proxy)
	return first
}

// save requires the node's proxy to take a note at the first try.
func (n *node) save() {
	n.t.Helper()
	note := fmt.Sprint(n.Name, " ", len(n.saved))
	status, err := post(n.proxy, note)
	require.OK(n.t, err)
	require.Equal(n.t, "the status of a POST to node "+n.Name, status, http.StatusCreated)
	n.saved = append(n.saved, note)
}

// requireSaved waits until the node's own file has every acknowledged note, and requires that no note is there twice.
func (n *node) requireSaved() {
	n.t.Helper()
	var notes []string
	harness.Eventually(n.t, func() error {
		notes = awaitList(n.t, n.app)
		for _, note := range n.saved {
			if !slices.Contains(notes, note) {
				return fmt.Errorf("node %s lacks the note %q", n.Name, note)
			}
		}
		return nil
	})
	slices.Sort(notes)
	require.Equal(n.t, "the number of notes", len(notes), len(slices.Compact(notes)))
}

// requireMigrated requires the first answer of a node of the second release to come from the new schema.
func (n *node) requireMigrated() {
	n.t.Helper()
	require.Equal(n.t, "node "+n.Name+" first answered after the migration", slices.Contains(n.await(), "migrated"), true)
}

// splitLeader returns the node that the lease names, and the rest.
func (d *deployment) splitLeader(nodes ...*node) (*node, []*node) {
	d.t.Helper()
	var at int
	require.Eventually(d.t, "a node leads", func() bool {
		address := d.cluster.Bucket.Lease().Address
		at = slices.IndexFunc(nodes, func(n *node) bool { return address == "http://"+n.proxy })
		return at >= 0 && !d.cluster.Bucket.LeaseReleased()
	})
	return nodes[at], slices.Concat(nodes[:at], nodes[at+1:])
}

var client = http.Client{Timeout: harness.Patience, Transport: &http.Transport{DisableKeepAlives: true}}

func post(address, note string) (status int, err error) {
	response, err := client.PostForm("http://"+address+"/notes", url.Values{"body": {note}})
	if err != nil {
		return 0, err
	}
	return response.StatusCode, response.Body.Close()
}

func list(address string) (notes []string, err error) {
	response, err := client.Get("http://" + address + "/notes")
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	if err != nil {
		return nil, err
	}
	if json.Unmarshal(body, &notes) != nil {
		return nil, fmt.Errorf("%s answered %s: %.500s", address, response.Status, body)
	}
	return notes, nil
}

func awaitList(t *testing.T, address string) (notes []string) {
	t.Helper()
	harness.Eventually(t, func() (err error) {
		notes, err = list(address)
		return err
	})
	return notes
}
