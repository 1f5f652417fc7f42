package deploy

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestSystemdUnitsAreValidAndNeverGiveUp(t *testing.T) {
	for _, name := range []string{"notes.service", "walrust.service"} {
		unit := readFile(t, examples+"systemd/"+name)
		// systemd-analyze looks for the program. It only warns about a setting that it ignores.
		path := writeFile(t, name, strings.ReplaceAll(unit, "/usr/local/bin/walrust", harness.Command(t)))
		for line := range strings.Lines(run(t, "", "systemd-analyze", "verify", "--man=no", path)) {
			if strings.Contains(line, name) {
				t.Errorf("systemd-analyze warns: %s", line)
			}
		}
		// By default systemd restarts after 100 ms, and stops for good at five starts in 10 s.
		require.Mentions(t, unit, "\nRestart=always\n", "\nRestartSec=", "\nStartLimitIntervalSec=0\n")
	}
}

// unitStarter returns a function that starts a unit on a new machine, which has the files of the
// Dockerfile's `application` stage. It confines the service as DynamicUser does.
func unitStarter(s *site, name string) func() *container {
	settings := map[string]string{"WorkingDirectory": "/"}
	text := strings.NewReplacer("\\\n", "", "%S", "/var/lib").Replace(readFile(s.t, examples+"systemd/"+name))
	for line := range strings.Lines(text) {
		key, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		settings[key] = value
	}
	require.Equal(s.t, "DynamicUser", settings["DynamicUser"], "yes")

	spec := s.image("application")
	spec.user, spec.workdir, spec.readOnly, spec.hasInit = "61184:61184", settings["WorkingDirectory"], true, true
	spec.env = slices.Concat([]string{"AWS_EC2_METADATA_DISABLED=true"}, strings.Fields(settings["Environment"]), s.secret())
	spec.command = strings.Fields(os.Expand(settings["ExecStart"], func(variable string) string {
		return strings.TrimPrefix(settings["Environment"], variable+"=")
	}))
	seconds, err := strconv.Atoi(settings["TimeoutStopSec"])
	require.OK(s.t, err)
	spec.grace = time.Duration(seconds) * time.Second
	if slices.Contains(spec.command, "run") {
		// The test signals the main process alone, which systemd does only in this mode.
		require.Equal(s.t, "KillMode", settings["KillMode"], "mixed")
	}

	return func() *container {
		// The state directory is a link into /var/lib/private.
		lib, state, machine := newVolume(s.t, "0:0", 0o755), settings["StateDirectory"], spec
		require.OK(s.t, os.Symlink("private/"+state, filepath.Join(lib, state)))
		machine.mounts = []string{lib + ":/var/lib", newVolume(s.t, spec.user, 0o755) + ":/var/lib/private/" + state,
			newVolume(s.t, "0:0", os.ModeSticky|0o777) + ":/tmp"}
		return s.newHost().start(machine)
	}
}

func testSystemd(s *site, name string) {
	startMachine := unitStarter(s, name)
	s.notes.port = 8080
	ready := httpGet{"/readyz", s.notes.port} // notes.py answers on any path
	awaitFollower := func() {
		require.Eventually(s.t, "a node follows", func() bool { return len(s.cluster.Report().Nodes) > 0 })
	}

	first := startMachine()
	first.await(ready)
	first.save()
	second := startMachine()
	awaitFollower()
	first.save()
	stop(first)
	second.await(ready)
	second.save()
	s.awaitBucket()

	third := startMachine()
	awaitFollower()
	second.kill()
	third.await(ready)
	third.save()
	stop(third)
	require.OK(s.t, s.checkBucket())
}
