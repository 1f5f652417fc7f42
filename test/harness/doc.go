// Package harness runs walrust as its users do: in real processes, on real
// SQLite, against a server that speaks S3.
//
// A Cluster is one replica URL. Each Node in it stands for a machine, with a
// directory and a fault proxy of its own. A node starts processes: a Host (a Go
// program on go-sqlite3), a Shell (the stock sqlite3 with the library loaded) or
// the walrust command. Hosts and shells open Conns.
//
//	cluster := harness.NewCluster(t, harness.FakeS3)
//	host := cluster.Node("a").StartHost()
//	leader := host.Open("app.db", "durability=bucket")
//	leader.Exec("CREATE TABLE t(x)")
//	follower := cluster.Node("b").StartShell().Open("app.db")
//	cluster.RequireIdentical(leader, follower)
//	host.Kill()
//	follower.WaitRole(harness.Leader)
//
// Methods report failure through the cluster's T, so call them on the goroutine
// that owns it. Those whose names start with Try return the error instead, and
// may be called from any goroutine. Programs other than tests get a T from Run.
//
// When the T ends, the harness kills what is still running, and fails the T if
// a process died unasked, panicked or reported a data race.
//
// This package links no SQLite. Closing a descriptor drops every lock that its
// process holds on the file, so only a process that has none can safely read the
// files of a live database.
package harness
