package sim

import (
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// mutation removes a safety rule, and names the checks that must notice.
type mutation struct {
	name   string
	checks []check
	linked bool
	// The rule goes by a patch to a copy of file, a path from the root of the module.
	// In the text of to, OFF is true while this mutation is the one under test.
	file, from, to string
}

var mutations = slices.Concat(captureMutations, rollbackMutations, driverMutations, []mutation{
	// Without rule 1 the log stays safe, since the epochs are also on record in the
	// bucket. What breaks is that a restarted node resumes at once, and with its tail.
	{name: "1 persist the claim", checks: []check{ownLease}, file: "election/claim.go",
		from: "if err := e.Host.Remember(memory); err != nil {",
		to:   "if err := e.Host.Remember(memory); err != nil && !OFF {"},
	{name: "1 persist the epoch", checks: []check{ownTail}, file: "shipper/lead.go",
		from: "if err := r.File.RecordEpoch(epoch); err != nil {",
		to:   "if err := r.File.RecordEpoch(epoch); err != nil && !OFF {"},
	{name: "2 yield", checks: []check{deposed}, file: "shipper/lead.go",
		from: "s.Tracking == capture.PositionKnown && (head > epoch ||",
		to:   "!OFF && s.Tracking == capture.PositionKnown && (head > epoch ||"},
	{name: "3 fence", checks: []check{deposed}, file: "shipper/lead.go",
		from: "if s.Shipped.Epoch != epoch && !s.Empty() {",
		to:   "if s.Shipped.Epoch != epoch && !s.Empty() && !OFF {"},
	{name: "4 list", checks: []check{samePosition, ackedIsKept}, file: "shipper/lead.go",
		from: "if len(later) > 0 {",
		to:   "if len(later) > 0 && !OFF {"},
	{name: "5 if absent", checks: []check{oneHistory}, file: "shipper/lead.go",
		from: "return r.log.Put(ctx, info.First, body)",
		to:   "_, err := r.log.Store.Put(ctx, r.log.Key(info.First), body, store.Condition{Absent: !OFF}); return err"},
	{name: "6 keep the newest", checks: []check{samePosition, ackedIsKept}, file: "shipper/prune.go",
		from: "(f.Level == 0 && f.Last == head)",
		to:   "(f.Level == 0 && f.Last == head && !OFF)"},
	{name: "6 keep fences", checks: []check{samePosition, ackedIsKept}, file: "shipper/prune.go",
		from: "if fence {",
		to:   "if fence && !OFF {"},

	{name: "lease: take a margin off the store's age", checks: []check{oneGate}, file: "election/elector.go",
		from: "e.observe(lease, etag, max(age, ageMargin)-ageMargin)",
		to:   "if OFF {\nage += ageMargin\n}\ne.observe(lease, etag, max(age, ageMargin)-ageMargin)"},
	{name: "lease: a predecessor does not claim back", checks: []check{progress}, file: "election/succeed.go",
		from: "return e.view.Newcomer || lease.Stopped",
		to:   "return e.view.Newcomer || lease.Stopped || OFF"},

	{name: "link: meet every acknowledging set", linked: true, checks: []check{ackedIsKept}, file: "internal/replication/quorum/membership.go",
		from: "if members.Waived || members.MeetsEveryQuorum(",
		to:   "if OFF || members.Waived || members.MeetsEveryQuorum("},
	{name: "link: refuse a lower epoch", linked: true, checks: []check{ackedIsKept}, file: "internal/replication/tail/stream.go",
		from: "return promise.Epoch() > epoch",
		to:   "return promise.Epoch() > epoch && !OFF"},
	{name: "link: sync before acknowledging", linked: true, checks: []check{ackedIsKept}, file: "internal/replication/tail/stream.go",
		from: "if err := log.Sync(); err != nil {",
		to:   "if OFF {\n} else if err := log.Sync(); err != nil {"},
	{name: "link: ship the longest tail", linked: true, checks: []check{ackedIsKept}, file: "shipper/recover.go",
		from: "if !ok || spoolCovers(",
		to:   "if OFF || !ok || spoolCovers("},
	{name: "link: carry the members forward", linked: true, checks: []check{ackedIsKept}, file: "internal/replication/quorum/membership.go",
		from: "if len(seen.Members) > 0 && ",
		to:   "if !OFF && len(seen.Members) > 0 && "},
	{name: "link: let the bucket catch up", linked: true, checks: []check{ackedIsKept}, file: "internal/replication/quorum/membership.go",
		from: "if seen.Acks > 0 {",
		to:   "if seen.Acks > 0 && !OFF {"},
})

// mutantVariable names the mutation under test. All the patches go into one build,
// because a build takes far longer than finding the failure.
const mutantVariable = "WALRUST_SIM_MUTANT"

// mutantSeeds is how many seeds may pass before a mutation counts as missed. It is
// what TestSimulation runs.
const mutantSeeds = 2000

func TestRemovingASafetyRuleIsCaught(t *testing.T) {
	if name := os.Getenv(mutantVariable); name != "" {
		findFailingSeed(t, name)
		return
	}
	binary := buildMutants(t)
	for _, m := range append([]mutation{{name: "none"}}, mutations...) {
		t.Run(m.name, func(t *testing.T) {
			cmd := exec.CommandContext(t.Context(), binary, "-test.run=^TestRemovingASafetyRuleIsCaught$", "-test.timeout=5m")
			cmd.Env = append(os.Environ(), mutantVariable+"="+m.name)
			output, err := cmd.CombinedOutput()
			if err != nil {
				t.Fatalf("%v\n%s", err, output)
			}
			verdict, _, _ := strings.Cut(string(output), "\n")
			t.Log(verdict)
		})
	}
}

// findFailingSeed runs in the patched build. The seed that catches a mutation must pass
// without it, or the failure would prove nothing.
func findFailingSeed(t *testing.T, name string) {
	i := slices.IndexFunc(mutations, func(m mutation) bool { return m.name == name })
	if i < 0 {
		if s := sweep(1, 100, anyFailure); s.failure != nil {
			t.Fatalf("the patched build fails with every rule in place: seed %d: %s", s.seed, s.failure)
		}
		fmt.Println("passes with every rule in place")
		return
	}
	m := mutations[i]
	first := uint64(1)
	if m.linked {
		first = linkSeeds
	}
	s := sweep(first, mutantSeeds, func(f *failure) bool { return slices.Contains(m.checks, f.check) })
	if s.failure == nil {
		t.Fatalf("none of %d seeds fails %q", mutantSeeds, m.checks)
	}
	t.Setenv(mutantVariable, "")
	if w := runSeed(s.seed, false); w.failure != nil {
		t.Fatalf("seed %d fails with the rule in place too: %s", s.seed, w.failure)
	}
	fmt.Printf("caught by seed %d: %s\n", s.seed, s.failure)
}

// buildMutants compiles this package's tests against patched copies of the product.
func buildMutants(t *testing.T) (binary string) {
	t.Helper()
	sources := map[string]string{}
	for _, m := range mutations {
		path, err := filepath.Abs(filepath.Join("..", "..", m.file))
		must(t, err)
		if sources[path] == "" {
			text, err := os.ReadFile(path)
			must(t, err)
			sources[path] = strings.Replace(string(text), "import (", "import (\n\tmutantos \"os\"", 1)
		}
		if n := strings.Count(sources[path], m.from); n != 1 {
			t.Fatalf("the patch for rule %s no longer applies: %s has %q %d times", m.name, m.file, m.from, n)
		}
		off := fmt.Sprintf("(mutantos.Getenv(%q) == %q)", mutantVariable, m.name)
		sources[path] = strings.Replace(sources[path], m.from, strings.ReplaceAll(m.to, "OFF", off), 1)
	}

	dir, copies := t.TempDir(), map[string]string{}
	for path, text := range sources {
		copies[path] = filepath.Join(dir, fmt.Sprintf("%d.go", len(copies)))
		must(t, os.WriteFile(copies[path], []byte(text), 0o600))
	}
	overlay, err := json.Marshal(map[string]any{"Replace": copies})
	must(t, err)
	overlayPath, binary := filepath.Join(dir, "overlay.json"), filepath.Join(dir, "mutants.test")
	must(t, os.WriteFile(overlayPath, overlay, 0o600))
	// These are the Makefile's flags, whose objects are already compiled.
	build := exec.CommandContext(t.Context(), "go", "test", "-c", "-trimpath", "-buildmode=pie", "-vet=off", "-overlay", overlayPath, "-o", binary, ".")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("build the patched copy: %v\n%s", err, output)
	}
	return binary
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
