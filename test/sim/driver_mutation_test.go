package sim

// driverMutations each remove a rule from the wait of a commit, the ack tracker, or a driver.
var driverMutations = []mutation{
	{name: "commit: fail after a rewind", checks: []check{ackedIsKept}, file: "internal/node/ack/wait.go",
		from: "case c.Rewinds != w.Rewinds:",
		to:   "case c.Rewinds != w.Rewinds && !OFF:"},
	{name: "commit: wait for its own serial", checks: []check{ackedIsKept}, file: "internal/node/ack/wait.go",
		from: "case c.Durable >= w.Serial:",
		to:   "case c.Durable >= w.Serial || (OFF && c.Durable+1 == w.Serial):"},
	{name: "acks: need enough members", linked: true, checks: []check{ackedIsKept}, file: "internal/node/ack/tracker.go",
		from: "levels := members.Levels(t.acked)",
		to:   "levels := members.Levels(t.acked)\nif OFF {\nlevels[1] = at\n}"},
	{name: "lease driver: hide the epoch while gathering", linked: true, checks: []check{ackedIsKept}, file: "internal/node/lease/step.go",
		from: "case held != e.AllowedEpoch:",
		to:   "case held != e.AllowedEpoch && !OFF:"},
	{name: "database driver: flush before the lease goes", checks: []check{graceful}, file: "internal/node/database/step.go",
		from: "if round.Epoch != 0 && !round.Draining {",
		to:   "if round.Epoch != 0 && !round.Draining && !OFF {"},
}
