package sim

const positionDir = "internal/position/"

// captureMutations each remove a rule from the tracker that capture.File runs.
var captureMutations = []mutation{
	{name: "confirm: leave out spooled commits", checks: []check{ackedIsKept}, file: positionDir + "tracker.go",
		from: "if len(t.spooled) == 0 {\n\t\tshm.Raise(",
		to:   "if OFF || len(t.spooled) == 0 {\n\t\tshm.Raise("},
	{name: "open: ship no file that is behind", checks: []check{oneHistory}, file: positionDir + "open.go",
		from: "!f.holdsSealed()",
		to:   "(!OFF && !f.holdsSealed())"},
	{name: "rejoin: rebase only a file that holds the head", checks: []check{oneHistory}, file: positionDir + "rejoin.go",
		from: "case holdsHead && ",
		to:   "case (OFF || holdsHead) && "},
	{name: "rejoin: rescue before overwriting", checks: []check{nothingDropped}, file: positionDir + "rejoin.go",
		from: "return file.PageCount > 1 &&",
		to:   "return !OFF && file.PageCount > 1 &&"},
	{name: "replacement: adopt only where the earlier file stood", checks: []check{oneHistory}, file: "shipper/rejoin.go",
		from: "s.Replacement.MayFollow(head)",
		to:   "(s.Replacement.MayFollow(head) || (OFF && s.Replacement.Found))"},
	{name: "replacement: give up once the log has moved", checks: []check{oneHistory}, file: "shipper/replacement.go",
		from: "case s.AdoptOnto == 0:",
		to:   "case OFF || s.AdoptOnto == 0:"},
	{name: "follow: admit only a batch that holds the records", linked: true, checks: []check{nothingDropped}, file: positionDir + "follow.go",
		from: "!ahead.Within(h) ||",
		to:   "(!OFF && !ahead.Within(h)) ||"},
}
