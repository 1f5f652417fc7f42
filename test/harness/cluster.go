package harness

import (
	"net/url"
	"os"
	"path/filepath"

	"github.com/walrust-go/walrust/test/s3test"
)

// Backend is a kind of store.
type Backend string

// The stores that a cluster can run on.
const (
	FakeS3    Backend = "gofakes3"  // in this process's memory; checks no signatures
	Versitygw Backend = "versitygw" // a real S3 server
	OldCeph   Backend = "old-ceph"  // FakeS3 as s3test.OldCeph
	Directory Backend = "directory" // walrust's own store; no proxy sees its traffic
)

// VersitygwPath, unless empty, replaces the build of versitygw that the tests use.
var VersitygwPath string

// Sets of options, for NewCluster, Cluster.Node, Open and Node.URI.
const (
	// quickReplication is every cluster's default. Its lease is long, so that
	// a stall on a loaded machine causes no failover that the test did not ask for.
	quickReplication = "sync_interval=50ms&poll_interval=50ms&lease_ttl=60s&renew_interval=1s&commit_timeout=60s"
	// QuickFailover lets a follower replace a dead leader in about two seconds.
	QuickFailover = "lease_ttl=2s&renew_interval=250ms"
	// DefaultTimings leaves every interval at walrust's own default.
	DefaultTimings = "sync_interval=&poll_interval=&lease_ttl=&renew_interval=&commit_timeout="
)

// prefix has two parts, so that a key built from only one of them is noticed.
const prefix = "apps/demo"

// Cluster is one replica URL, the store behind it, and the nodes that use it.
type Cluster struct {
	Replica string
	Bucket  *Bucket
	// Operator is a node that opens no database. It runs the commands by which
	// the harness looks at the cluster, so faults on other nodes do not hinder them.
	Operator *Node

	t       T
	dir     string
	server  *s3test.Server
	options options
}

// NewCluster starts an empty store. Options, as for Node.URI, apply to every node.
func NewCluster(t T, backend Backend, options ...string) *Cluster {
	t.Helper()
	c := &Cluster{t: t, dir: t.TempDir(), Replica: s3test.Replica(prefix)}

	var err error
	switch backend {
	case Versitygw:
		c.server, err = s3test.StartVersity(VersitygwPath, c.mkdir("versitygw"))
	case OldCeph:
		c.server, err = s3test.StartDialect(s3test.OldCeph())
	default:
		// A directory store needs no server. It gets one so that an S3 request
		// made by mistake has nowhere to go but loopback.
		c.server, err = s3test.StartFake()
	}
	check(t, err, "start the S3 server")
	t.Cleanup(c.server.Close)

	if backend == Directory {
		root := c.mkdir("store")
		c.Replica = (&url.URL{Scheme: "file", Path: root}).String()
		c.Bucket = &Bucket{t, directoryObjects{root}}
	} else {
		c.Bucket = &Bucket{t, newS3Objects(c.server.URL)}
	}
	c.options = c.options.with("vfs=walrust", quickReplication)
	c.options["replica"] = c.Replica
	c.options = c.options.with(options...)
	c.Operator = c.Node("operator")
	return c
}

// URL returns the URL/DB by which the walrust command names a database.
func (c *Cluster) URL(db string) string { return c.Replica + "/" + db }

func (c *Cluster) mkdir(elem ...string) string {
	c.t.Helper()
	dir := filepath.Join(c.dir, filepath.Join(elem...))
	check(c.t, os.MkdirAll(dir, 0o755), "make a directory")
	return dir
}

// scratchDir returns a new directory that belongs to no node.
func (c *Cluster) scratchDir() string {
	c.t.Helper()
	dir, err := os.MkdirTemp(c.mkdir("scratch"), "")
	check(c.t, err, "make a directory")
	return dir
}

// Server returns the address of the store itself, with no proxy in front of it.
func (c *Cluster) Server() s3test.Endpoint { return c.server.Endpoint }
