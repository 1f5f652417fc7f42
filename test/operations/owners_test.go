package operations

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

// Users that need no account. Each has a group of its own number, and is in team.
const (
	appUser, otherUser, team = 61001, 61002, 61000
	withLink                 = "listen=127.0.0.1:0"
)

// machine is a node that root and other users share. Its directory belongs to appUser.
type machine struct {
	*harness.Node
	t       *testing.T
	cluster *harness.Cluster
	library string // a copy that every user can read
}

func newMachine(t *testing.T, backend harness.Backend, options ...string) machine {
	t.Helper()
	if os.Geteuid() != 0 {
		fmt.Fprintf(os.Stderr, "NOT RUN: %s needs root, to act as other users\n", t.Name())
		t.Skip("needs root")
	}
	t.Parallel()
	c := harness.NewCluster(t, backend, options...)
	m := machine{Node: named(c, "a"), t: t, cluster: c}
	top := filepath.Dir(filepath.Dir(m.Dir))
	m.library = filepath.Join(top, "libwalrust.so")
	if os.Link(harness.Library(t)+".so", m.library) != nil {
		require.OK(t, harness.CopyFile(harness.Library(t)+".so", m.library))
		require.OK(t, os.Chmod(m.library, 0o755))
	}
	require.OK(t, os.MkdirAll(filepath.Join(top, "logs"), 0o755))
	require.OK(t, os.Chmod(filepath.Join(top, "logs"), 0o777))
	require.OK(t, os.Chmod(filepath.Dir(top), 0o755))
	m.give(m.Dir, appUser, appUser, 0o755)
	if root, ok := strings.CutPrefix(c.Replica, "file://"); ok {
		m.give(root, appUser, appUser, 0o755)
	}
	return m
}

func (m machine) give(path string, uid, gid int, mode fs.FileMode) {
	m.t.Helper()
	require.OK(m.t, os.Chown(path, uid, gid))
	require.OK(m.t, os.Chmod(path, mode))
}

// createPlain makes the database without walrust.
func (m machine) createPlain(gid int, mode fs.FileMode) {
	m.t.Helper()
	m.PlainSQL(m.Path(db), "PRAGMA journal_mode=WAL; CREATE TABLE t(x)")
	m.give(m.Path(db), appUser, gid, mode)
}

// as returns a program that runs program as a user, with a umask.
func (m machine) as(uid int, umask fs.FileMode, program string) string {
	m.t.Helper()
	script := fmt.Sprintf("umask %03o; exec setpriv --reuid %d --regid %[2]d --groups %d --pdeathsig keep '%s' \"$@\"", uint32(umask), uid, team, program)
	path := filepath.Join(m.t.TempDir(), "as")
	// A child writes the script. One forked while this process had it open would keep it busy.
	m.RunOK("sh", "-c", `printf '#!/bin/sh\n%s\n' "$1" > "$0" && chmod 755 "$0"`, path, script)
	return path
}

// shell starts a user's shell, with a umask that would keep everybody else out.
func (m machine) shell(uid int) *harness.Shell { return m.shellWith(uid, 0o077) }

func (m machine) shellWith(uid int, umask fs.FileMode) *harness.Shell {
	m.t.Helper()
	m.ShellProgram = m.as(uid, umask, "sqlite3")
	shell := m.StartPlainShell()
	_, err := shell.TryInput(fmt.Sprintf(".load '%s'", m.library))
	require.OK(m.t, err)
	return shell
}

// write has a user commit and ship a row, and then exit.
func (m machine) write(uid int) {
	m.t.Helper()
	conn := m.shell(uid).Open(db)
	conn.WaitRole(harness.Leader)
	commit(conn, "CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES(1)")
	require.Equal(m.t, "the last error", conn.Status().LastError, "")
	conn.Process.Quit()
}

// seed fills the replica from another machine of the application's user.
func (m machine) seed() {
	m.t.Helper()
	m.Node = named(m.cluster, "seed")
	m.give(m.Dir, appUser, appUser, 0o755)
	m.write(appUser)
}

func describe(info fs.FileInfo) string {
	stat := info.Sys().(*syscall.Stat_t)
	return fmt.Sprintf("%d:%d %04o", stat.Uid, stat.Gid, uint32(info.Mode().Perm()))
}

func (m machine) requireAccess(path string, uid, gid int, mode fs.FileMode) {
	m.t.Helper()
	info, err := os.Stat(path)
	require.OK(m.t, err)
	require.Equal(m.t, "the access of "+path, describe(info), fmt.Sprintf("%d:%d %04o", uid, gid, uint32(mode)))
}

// requireTree checks everything under the paths that match pattern, and returns the names.
func (m machine) requireTree(pattern string, ok func(fs.FileInfo) bool) (names string) {
	m.t.Helper()
	tops, _ := filepath.Glob(pattern)
	require.Equal(m.t, "something matches "+pattern, len(tops) > 0, true)
	for _, top := range tops {
		require.OK(m.t, filepath.Walk(top, func(path string, info fs.FileInfo, err error) error {
			// A running node removes files, and a temporary one may be a moment old.
			if err == nil && !strings.HasSuffix(path, ".tmp") && !ok(info) {
				m.t.Errorf("%s is %s", path, describe(info))
			}
			names += path + "\n"
			return nil
		}))
	}
	return names
}

func isTheApplications(info fs.FileInfo) bool {
	return strings.HasPrefix(describe(info), fmt.Sprintf("%d:%[1]d ", appUser))
}

func (m machine) requireNothingIsRoots() {
	m.t.Helper()
	m.requireTree(m.Dir, isTheApplications)
	if root, ok := strings.CutPrefix(m.cluster.Replica, "file://"); ok {
		m.requireTree(root, isTheApplications)
	}
}

func (m machine) rootRuns(args ...string) {
	m.t.Helper()
	m.RunOK(m.as(0, 0o077, harness.Command(m.t)), args...)
}

func TestApplicationWritesAfterRoot(t *testing.T) {
	t.Parallel()
	for name, asRoot := range map[string]func(machine){
		"first open":   func(m machine) { m.createPlain(appUser, 0o644); m.write(0) },
		"new database": func(m machine) { m.write(0) },
		"new database, options in the environment": func(m machine) {
			m.Env = []string{"WALRUST_REPLICA=" + m.cluster.Replica, "WALRUST_NODE=a"}
			shell := m.shell(0)
			shell.Open("first.db", "admin=&listen=")
			conn, err := shell.TryOpenURI(db, "file:"+m.Path(db)+"?vfs=walrust")
			require.OK(m.t, err)
			commit(conn, "CREATE TABLE t(x)")
			shell.Quit()
		},
		"open that restores": func(m machine) { m.seed(); m.write(0) },
		"open that rescues": func(m machine) {
			m.write(appUser)
			m.seed()
			m.PlainSQL(m.Path(db), "INSERT INTO t VALUES('lost')")
			m.write(0)
			m.requireTree(m.Path(db+"-walrust/rescued/*.db"), isTheApplications)
		},
		"new replica": func(m machine) {
			root := strings.TrimPrefix(m.cluster.Replica, "file://")
			require.OK(m.t, os.Remove(root))
			m.createPlain(appUser, 0o644)
			m.write(0)
		},
		"restore":         func(m machine) { m.seed(); m.rootRuns("restore", "-o", db, m.cluster.URL(db)) },
		"restore --force": func(m machine) { m.write(appUser); m.rootRuns("restore", "--force", "-o", db, m.cluster.URL(db)) },
		"doctor, compact": func(m machine) {
			m.rootRuns("doctor", m.cluster.Replica)
			m.write(appUser)
			m.write(appUser)
			m.rootRuns("compact", "--retention", "1ms", m.cluster.URL(db))
		},
		"follow": func(m machine) {
			follow := m.StartWalrust("follow", "--replica", m.cluster.Replica, db)
			m.seed()
			require.Eventually(m.t, "follow has made the file", func() bool {
				info, err := os.Stat(m.Path(db))
				return err == nil && info.Size() > 0
			})
			follow.Terminate()
		},
		"run": func(m machine) {
			m.seed()
			m.rootRuns("run", "--replica", m.cluster.Replica, db, "--", m.as(appUser, 0o022, "sqlite3"), "-cmd", ".timeout 60000", db, "INSERT INTO t VALUES(2)")
		},
		"run, with no database yet": func(m machine) {
			m.rootRuns("run", "--replica", m.cluster.Replica, db, "--", m.as(appUser, 0o022, "sqlite3"), "-cmd", ".timeout 60000", db, "CREATE TABLE t(x)")
		},
		"serve": func(m machine) {
			m.seed()
			server, process := serveOn(m.t, m.Node, m.cluster.Replica, db)
			server.await("/readyz", http.StatusOK, "")
			process.Terminate()
		},
	} {
		t.Run(name, func(t *testing.T) {
			m := newMachine(t, harness.Directory)
			asRoot(m)
			m.requireNothingIsRoots()
			m.write(appUser)
		})
	}
}

// requireSharing has two users write on a node with a follower, at once and then in turn.
func (m machine) requireSharing(first, second int, inspect func()) {
	m.t.Helper()
	// The second user runs the lease and the first the database, so streams pass through a socket.
	m.RunOK("cp", "-p", db, "lease.db")
	shell := m.shell(second)
	shell.Open("lease.db").WaitRole(harness.Leader)
	one := m.shell(first).Open(db)
	commit(one, "INSERT INTO t VALUES(1)")
	two := shell.Open(db)
	follower := named(m.cluster, "b").StartShell().Open(db)
	two.Exec("INSERT INTO t VALUES(2)")
	follower.WaitFor("SELECT count(*) FROM t", "2")
	follower.WaitStatus("a stream", func(s harness.Status) bool { return s.StreamingFrom == "a" })
	inspect()
	one.Process.Kill()
	two.WaitRole(harness.Leader)
	commit(two, "INSERT INTO t VALUES(3)")
	follower.WaitFor("SELECT count(*) FROM t", "3")
	follower.Process.Quit()
	shell.Quit()
	m.write(first)
}

func TestRootRunsBesideTheApplicationOnAPrivateDatabase(t *testing.T) {
	m := newMachine(t, harness.FakeS3, withLink, withAdmin)
	m.createPlain(appUser, 0o600)
	m.requireSharing(0, appUser, func() {
		private := func(info fs.FileInfo) bool { return isTheApplications(info) && info.Mode()&0o077 == 0 }
		require.Mentions(t, m.requireTree(m.Path(".walrust/*/*"), private),
			"link.key", "claims.json", "promise.json", "/databases/", "/sockets/")
		require.Mentions(t, m.requireTree(m.Path(db+"*"), private), "identity.json", "sums", "spool")
		m.requireNothingIsRoots()
	})
}

func TestTwoUsersShareADatabaseThroughItsGroup(t *testing.T) {
	t.Parallel()
	for _, mode := range []fs.FileMode{0o660, 0o664} {
		t.Run(mode.String(), func(t *testing.T) {
			m := newMachine(t, harness.FakeS3, withLink, withAdmin)
			m.give(m.Dir, appUser, team, 0o775|fs.ModeSetgid) // which SQLite's own -wal and -shm need
			m.createPlain(team, mode)
			m.requireSharing(otherUser, appUser, func() {
				m.requireAccess(m.Path(db+"-walrust/state"), otherUser, team, mode)
				m.requireTree(m.Path(".walrust/*/link.key"), func(info fs.FileInfo) bool { return info.Mode() == 0o660 })
			})
		})
	}
}

// allowByACL does what `setfacl -m` and `setfacl -d -m` do to let users write in a directory.
func allowByACL(t *testing.T, dir string, users ...uint32) {
	t.Helper()
	const version, owner, user, group, mask, other, noID = 2, 0x01, 0x02, 0x04, 0x10, 0x20, ^uint32(0)
	acl := binary.LittleEndian.AppendUint32(nil, version)
	add := func(tag, permissions, id uint32) {
		acl = binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(acl, permissions<<16|tag), id)
	}
	add(owner, 0o7, noID)
	for _, id := range users {
		add(user, 0o7, id)
	}
	add(group, 0, noID)
	add(mask, 0o7, noID)
	add(other, 0, noID)
	for _, name := range []string{"system.posix_acl_access", "system.posix_acl_default"} {
		err := syscall.Setxattr(dir, name, acl, 0)
		if errors.Is(err, syscall.ENOTSUP) {
			fmt.Fprintf(os.Stderr, "NOT RUN: %s needs a file system with ACLs\n", t.Name())
			t.Skip("needs ACLs")
		}
		require.OK(t, err)
	}
}

func TestTwoUsersShareADatabaseThroughAnACL(t *testing.T) {
	m := newMachine(t, harness.FakeS3, withLink)
	allowByACL(t, m.Dir, appUser, otherUser)
	m.createPlain(appUser, 0o660)
	for _, uid := range []int{otherUser, appUser, otherUser} {
		m.write(uid)
	}
}

func TestADirectoryThatOnlyItsGroupMayWrite(t *testing.T) {
	m := newMachine(t, harness.FakeS3)
	m.give(m.Dir, 0, team, 0o575)
	m.write(appUser)
}

// A container often drops every capability but those that its entry script needs.
func TestRootThatMustObeyModesKeepsItsFiles(t *testing.T) {
	m := newMachine(t, harness.FakeS3)
	m.give(m.Dir, appUser, appUser, 0o777)
	for _, want := range []string{"1\n", "2\n"} {
		rows := m.RunOK("setpriv", "--bounding-set", "-all,+chown", "sqlite3", "-bail", ":memory:", ".load '"+m.library+"'",
			".open '"+m.URI(db)+"'", "CREATE TABLE IF NOT EXISTS t(x); INSERT INTO t VALUES(1); SELECT count(*) FROM t")
		require.Equal(t, "the rows", rows, want)
	}
	m.requireAccess(m.Path(db), 0, appUser, 0o644)
}

func TestSideFilesFollowAChmod(t *testing.T) {
	m := newMachine(t, harness.Directory)
	conn := m.shellWith(appUser, 0o022).Open(db)
	commit(conn, "CREATE TABLE t(x)")
	m.requireAccess(m.Path(db+"-walrust"), appUser, appUser, 0o755)
	require.OK(t, os.Chmod(m.Path(db), 0o600))
	commit(conn, "INSERT INTO t VALUES('secret')")
	m.requireAccess(m.Path(db+"-walrust"), appUser, appUser, 0o700)
	conn.Process.Quit()

	// The side files remember the mode of a database that is lost.
	require.OK(t, os.Remove(m.Path(db)))
	m.shellWith(0, 0o022).Open(db).Require("SELECT x FROM t", "secret")
	m.requireAccess(m.Path(db), appUser, appUser, 0o600)
}

func TestRestoreKeepsOwnerAndModeOrObeysTheUmask(t *testing.T) {
	m := newMachine(t, harness.Directory)
	m.seed()
	for umask, mode := range map[fs.FileMode]fs.FileMode{0: 0o644, 0o027: 0o640, 0o077: 0o600} {
		path := m.Path(fmt.Sprintf("%o.db", uint32(umask)))
		m.RunOK(m.as(0, umask, harness.Command(t)), "restore", "-o", path, m.cluster.URL(db))
		m.requireAccess(path, appUser, appUser, mode)
	}
	m.createPlain(team, 0o660)
	m.give(m.Path(db), otherUser, team, 0o660)
	m.rootRuns("restore", "--force", "-o", db, m.cluster.URL(db))
	m.requireAccess(m.Path(db), otherUser, team, 0o660)
}

func TestRootRepairsWhatAnOlderReleaseLeftToRoot(t *testing.T) {
	m := newMachine(t, harness.Directory, withLink)
	m.write(appUser)
	replica := strings.TrimPrefix(m.cluster.Replica, "file://")
	m.RunOK("chown", "-R", "0:0", db+"-walrust", ".walrust")
	m.RunOK("chown", "0:0", replica+"/epochs", replica+"/app.db", replica+"/app.db/0000")

	shell := m.shell(appUser)
	_, err := shell.TryOpen(db)
	require.Error(t, err)
	require.Mentions(t, shell.Stderr(), ".walrust", "belongs to user 0", fmt.Sprintf("chown -R %d", appUser))
	shell.Quit()

	m.write(0)
	m.requireNothingIsRoots()
	m.write(appUser)
}

func TestRootLeavesAloneWhatLinksLeadTo(t *testing.T) {
	t.Parallel()
	for _, link := range []struct {
		name, target string
		make         func(target, name string) error
		refused      bool
	}{
		{db + "-walrust", "", os.Symlink, true},
		{".walrust", "", os.Symlink, true},
		{db + "-walrust/board", "file", os.Symlink, true},
		{db + "-walrust/rescued", "", os.Symlink, false},
		{db + "-walrust/other", "file", os.Symlink, false},
		{db + "-walrust/hard", "file", os.Link, false},
	} {
		t.Run(link.name, func(t *testing.T) {
			m := newMachine(t, harness.Directory)
			m.createPlain(appUser, 0o644)
			elsewhere := t.TempDir()
			m.give(elsewhere, 0, 0, 0o700)
			require.OK(t, os.WriteFile(filepath.Join(elsewhere, "file"), []byte("root's"), 0o600))
			require.OK(t, os.MkdirAll(filepath.Dir(m.Path(link.name)), 0o755))
			require.OK(t, link.make(filepath.Join(elsewhere, link.target), m.Path(link.name)))
			if _, err := os.Readlink(m.Path(link.name)); err == nil {
				require.OK(t, os.Lchown(m.Path(link.name), appUser, appUser))
			}

			shell := m.shell(0)
			_, err := shell.TryOpen(db)
			require.Equal(t, "the open was refused", err != nil, link.refused)
			shell.Quit()
			m.requireAccess(elsewhere, 0, 0, 0o700)
			m.requireAccess(filepath.Join(elsewhere, "file"), 0, 0, 0o600)
			require.Equal(t, "what is there", m.RunOK("grep", "-r", "-c", "-x", "root's", elsewhere), elsewhere+"/file:1\n")
		})
	}
}
