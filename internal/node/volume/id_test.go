package volume

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/walrust-go/walrust/internal/node/local"
	"github.com/walrust-go/walrust/internal/sys/shm"
	"github.com/walrust-go/walrust/test/require"
)

func idIn(t *testing.T, dir, replica string) string {
	t.Helper()
	v, err := Lock(dir)
	require.OK(t, err)
	defer v.Unlock()
	id, err := v.DefaultID(v.NodeDir(replica, ""))
	require.OK(t, err)
	return id
}

func TestTheDefaultIDFollowsTheVolume(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "data")
	id := idIn(t, dir, "s3://a")
	require.OK(t, os.Rename(dir, dir+"-moved"))
	require.Equal(t, "the id at another path and URL", idIn(t, dir+"-moved", "s3://b"), id)
	require.Equal(t, "a new volume at the first path has the same id", idIn(t, dir, "s3://a") == id, false)
}

// oldVolume makes the files that a release before 0.4.0 left. With a host, the node has claimed there.
func oldVolume(t *testing.T, host string) (dir string) {
	dir = t.TempDir()
	nodeDir := (&Volume{dir: dir}).NodeDir("s3://a", "")
	require.OK(t, os.MkdirAll(nodeDir, 0o755))
	require.OK(t, os.WriteFile(local.NodeControlPath(nodeDir), nil, 0o644))
	if host != "" {
		record := fmt.Sprintf(`{"format": 1, "lock": "%s:/da:ta/.walrust/x:%d", "epoch": 3, "sessions": ["s"]}`,
			host, placeOf(local.NodeControlPath(nodeDir)).Inode)
		require.OK(t, os.WriteFile(filepath.Join(nodeDir, claimsFile), []byte(record), 0o644))
	}
	return dir
}

func TestAVolumeOfAnOlderReleaseKeepsItsID(t *testing.T) {
	host, err := os.Hostname()
	require.OK(t, err)
	follower := oldVolume(t, "")
	require.Equal(t, "the id of a node that never claimed", idIn(t, follower, "s3://a"), host+"-"+local.ShortHash(host, follower))

	leader, copied := oldVolume(t, "gone"), t.TempDir()
	require.OK(t, os.CopyFS(copied, os.DirFS(leader)))
	want := "gone-" + local.ShortHash("gone", "/da:ta")
	require.Equal(t, "the id under a new host name and URL", idIn(t, leader, "s3://b"), want)
	require.Equal(t, "the id of a copy", idIn(t, copied, "s3://a"), host+"-"+local.ShortHash(host, copied))

	for _, damaged := range []string{"", "gone-12", "a/b\n", "\x00\x00\n"} {
		require.OK(t, os.WriteFile(filepath.Join(leader, ".walrust", idFile), []byte(damaged), 0o644))
		require.Equal(t, fmt.Sprintf("the id after its file held %q", damaged), idIn(t, leader, "s3://a"), want)
	}

	memory, volumeSessions := LoadClaims((&Volume{dir: leader}).NodeDir("s3://a", ""))
	require.Equal(t, "sessions that are its own, and that are its volume's", fmt.Sprint(memory.Sessions, volumeSessions), "[] [s]")
}

func TestAFollowerOnACloneOfItsLeadersDiskKeepsItsOwnID(t *testing.T) {
	clone := &Volume{dir: oldVolume(t, "leader")}
	region, err := shm.Open[shm.Node](local.NodeControlPath(clone.NodeDir("s3://a", "")))
	require.OK(t, err)
	require.OK(t, region.Control.Status.Store(local.LeaseStatus{Node: clone.idOfThisHost()}))
	require.OK(t, region.Close())
	require.OK(t, region.Unmap())
	require.Equal(t, "the id", idIn(t, clone.dir, "s3://a"), clone.idOfThisHost())
}

func TestWhatProvesThatAFileIsNoCopy(t *testing.T) {
	last := place{Host: "a", Dir: "/data", Boot: "1", Device: 8, Inode: 12, Born: 99}
	for name, test := range map[string]struct {
		change               func(*place)
		sameVolume, sameFile bool
	}{
		"a new container":             {func(p *place) { p.Host, p.Dir = "b", "/mnt" }, true, true},
		"a reboot":                    {func(p *place) { p.Boot, p.Device = "2", 9 }, true, true},
		"another machine":             {func(p *place) { p.Host, p.Boot = "b", "2" }, true, false},
		"a block copy on one machine": {func(p *place) { p.Dir, p.Device = "/copy", 9 }, true, false},
		"a copy of the files":         {func(p *place) { p.Inode = 13 }, false, false},
		"a copy that reuses an inode": {func(p *place) { p.Born = 100 }, false, false},
	} {
		here := last
		test.change(&here)
		require.Equal(t, name, [2]bool{last.sameVolume(here), last.sameFile(here)}, [2]bool{test.sameVolume, test.sameFile})
	}
}
