package deploy

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

type composeService struct {
	Build struct {
		Target             string
		AdditionalContexts map[string]string `json:"additional_contexts"`
	}
	Environment     map[string]string
	Volumes         []struct{ Type, Target string }
	Ports           []struct{ Target int }
	StopGracePeriod string `json:"stop_grace_period"`
}

// composeConfig returns the service as Compose resolves it. `config` needs no engine.
func composeConfig(s *site) composeService {
	file := writeFile(s.t, "compose.yaml", readFile(s.t, examples+"docker/compose.yaml"))
	require.OK(s.t, os.WriteFile(filepath.Join(filepath.Dir(file), "walrust.env"), []byte(strings.Join(s.secret(), "\n")), 0o600))
	// A warning would come before the JSON, and so fail the test.
	output := run(s.t, "", "env", "-i", "CLONE=/clone", "HOME="+s.t.TempDir(), "DOCKER_HOST=unix://"+file+".no-engine",
		tools+"compose/bin/docker-compose", "--file", file, "config", "--format", "json")
	var project struct{ Services map[string]composeService }
	require.OK(s.t, json.Unmarshal([]byte(output), &project))
	return project.Services["notes"]
}

// testCompose runs the recipe, with another target of the Dockerfile if one is given.
func testCompose(s *site, target string) {
	service := composeConfig(s)
	require.Equal(s.t, "the clone's build context", service.Build.AdditionalContexts["walrust-source"], "/clone")
	require.Equal(s.t, "the kind of mount", service.Volumes[0].Type, "volume")

	spec, mountPath := s.image(cmp.Or(target, service.Build.Target)), service.Volumes[0].Target
	spec.env = slices.Concat(spec.env, pairs(service.Environment))
	var err error
	spec.grace, err = time.ParseDuration(service.StopGracePeriod)
	require.OK(s.t, err)
	s.notes.port = service.Ports[0].Target
	recipe := volumeRecipe{site: s, spec: spec, ready: httpGet{"/", s.notes.port}, mountPath: mountPath,
		newVolume: func() string { return newVolume(s.t, ownerInImage(s, spec, mountPath), 0o755) }}

	c, volume := recipe.testLifeCycle()
	// Tools that deploy with no downtime start the new container on the volume first.
	end := s.startTraffic(c.trySave)
	successor := recipe.launchOn(volume)
	if target == "library" {
		successor.await(recipe.ready)
		successor.save()
	} else {
		successor.unshare.WaitStderr("standing by")
	}
	require.OK(s.t, errors.Join(end()...))
	stop(c)
	successor.await(recipe.ready)
	successor.requireServesAll()
	stop(successor)
	require.OK(s.t, s.checkBucket())
}

// ownerInImage returns the UID:GID that Docker gives to a new volume at the path.
func ownerInImage(s *site, image containerSpec, path string) string {
	for _, layer := range image.layers {
		if info, err := os.Stat(layer + path); err == nil {
			stat := info.Sys().(*syscall.Stat_t)
			return fmt.Sprintf("%d:%d", stat.Uid, stat.Gid)
		}
	}
	s.t.Logf("the image has no %s", path)
	return "0:0"
}

func pairs(variables map[string]string) (env []string) {
	for name, value := range variables {
		env = append(env, name+"="+value)
	}
	return env
}
