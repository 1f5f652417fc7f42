package embedding

import "testing"

func TestChangeThatLeavesTheLTXChecksumAloneStillShips(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ change, want string }{
		// These bits are the polynomial of the CRC.
		"a collision in one page": {"UPDATE t SET x = x'01000000000000B001'", "01000000000000B001 000000000000000000"},
		"one change to two pages": {"UPDATE t SET x = x'070000000000000000'; UPDATE u SET x = x'070000000000000000'",
			"070000000000000000 070000000000000000"},
	} {
		inParallel(t, name, func(t *testing.T) {
			cluster, leader, follower := startPair(t, neverShip)
			leader.Exec(createTable + "; CREATE TABLE u(x); INSERT INTO t VALUES(zeroblob(9)); INSERT INTO u SELECT x FROM t;" + flush)
			before := leader.Status().Checksum
			leader.Exec(c.change + ";" + flush)
			requireEqual(t, "the checksum, which the change was made to keep", leader.Status().Checksum, before)
			requireRestored(t, cluster, "app.db", "SELECT hex(t.x) || ' ' || hex(u.x) FROM t, u", c.want)
			requireReplicated(t, cluster, leader.node, leader, follower)
		})
	}
}
