package run

import (
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/harness"
	"github.com/walrust-go/walrust/test/require"
)

func TestTheDocumentedCommandsRun(t *testing.T) {
	t.Parallel()
	page, err := os.ReadFile("../../docs/run.md")
	require.OK(t, err)
	blocks := regexp.MustCompile("(?s)```sh\nwalrust (.*?)```").FindAllStringSubmatch(string(page), -1)
	require.Equal(t, "the number of commands", len(blocks), 2)
	a := alone(t)
	require.OK(t, os.WriteFile(a.Path("server"), []byte("#!/bin/sh"+application), 0o755))
	start := func(line string) *harness.Process {
		return a.StartWalrust(strings.Fields(strings.Replace(line, "s3://bucket/prefix", a.cluster.Replica, 1))...)
	}

	supervisor := start(blocks[0][1])
	a.awaitStarts(1)
	requireExit(t, supervisor.Terminate(), 0)
	sidecar := start(blocks[1][1])
	sidecar.WaitStderr(sidecarLeads)
	a.insert("again")
	requireExit(t, sidecar.Terminate(), 0)
	requireLog(t, a.cluster, "bye again")
}
