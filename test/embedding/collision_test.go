package embedding

import (
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestChangeThatLeavesTheLTXChecksumAloneStillShips(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ change, want string }{
		// These bits are the polynomial of the CRC.
		"a collision in one page": {"UPDATE t SET x = x'01000000000000B001'", "01000000000000B001 000000000000000000"},
		"one change to two pages": {"UPDATE t SET x = x'070000000000000000'; UPDATE u SET x = x'070000000000000000'",
			"070000000000000000 070000000000000000"},
	} {
		for _, writer := range []string{"walrust", "plain SQLite while the leader is stopped"} {
			inParallel(t, name+" by "+writer, func(t *testing.T) {
				cluster := harness.NewCluster(t, harness.FakeS3, neverShip)
				node := cluster.Node("a")
				leader := node.StartShell().Open("app.db")
				leader.Exec(createTable + "; CREATE TABLE u(x); INSERT INTO t VALUES(zeroblob(9)); INSERT INTO u SELECT x FROM t;" + flush)
				follower := cluster.Node("b", "role=follower").StartShell().Open("app.db")
				before := leader.Status().Checksum
				if writer == "walrust" {
					leader.Exec(c.change)
				} else {
					leader.Process.Quit()
					node.PlainSQL("app.db", c.change)
					leader = node.StartShell().Open("app.db")
				}
				requireReplicated(t, cluster, node, leader, follower)
				require.Equal(t, "the checksum, which the change was made to keep", leader.Status().Checksum, before)
				follower.Require("SELECT hex(t.x) || ' ' || hex(u.x) FROM t, u", c.want)
			})
		}
	}
}
