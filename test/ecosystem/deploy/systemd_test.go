package deploy

import (
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestSystemdUnitIsValidAndNeverGivesUp(t *testing.T) {
	unit := documented(t, "Deploying with no downtime", "ini")
	// systemd-analyze looks for the program. It only warns about a setting that it ignores.
	path := writeFile(t, "walrust.service", strings.ReplaceAll(unit, "/usr/local/bin/walrust", harness.Command(t)))
	for line := range strings.Lines(run(t, "", "systemd-analyze", "verify", "--man=no", path)) {
		if strings.Contains(line, "walrust") {
			t.Errorf("systemd-analyze warns: %s", line)
		}
	}
	// By default systemd restarts after 100 ms, and stops for good at five starts in 10 s.
	require.Mentions(t, unit, "\nRestart=always\n", "\nRestartSec=", "\nStartLimitIntervalSec=0\n")
}
