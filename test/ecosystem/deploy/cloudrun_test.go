package deploy

import (
	"slices"
	"strings"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

type cloudRunService struct {
	Spec struct {
		Template struct {
			Metadata struct{ Annotations map[string]string }
			Spec     podSpec
		}
	}
}

// cloudRun starts instances of a service. https://cloud.google.com/run/docs/container-contract
type cloudRun struct {
	*site
	spec              containerSpec
	startup, liveness httpGet
	throttled         bool // an instance has the processor only during requests
}

func newCloudRun(s *site, file string) cloudRun {
	template := parse[cloudRunService](s.t, "cloud-run", "cloud-run/"+file).Spec.Template
	c := template.Spec.Containers[0]
	if allowed := c.StartupProbe.PeriodSeconds * c.StartupProbe.FailureThreshold; allowed > 240 {
		s.t.Errorf("the startup probe allows %d s, which Cloud Run refuses", allowed)
	}
	spec, secret := s.image(c.Image), s.secret()
	spec.grace = 10 * time.Second
	for _, variable := range c.Env {
		// The site has its own bucket and credentials.
		pair := variable.Name + "=" + variable.Value
		if i := slices.IndexFunc(secret, func(p string) bool { return strings.HasPrefix(p, variable.Name+"=") }); i >= 0 {
			pair = secret[i]
		}
		spec.env = append(spec.env, pair)
	}
	s.notes.port = c.Ports[0].ContainerPort
	return cloudRun{site: s, spec: spec, startup: c.StartupProbe.HTTPGet, liveness: c.LivenessProbe.HTTPGet,
		throttled: template.Metadata.Annotations["run.googleapis.com/cpu-throttling"] != "false"}
}

// startInstance starts an instance on an empty disk, and waits until it would get requests.
func (r cloudRun) startInstance() *container {
	r.t.Helper()
	c := r.newHost().start(r.spec)
	c.await(r.startup)
	return c
}

func testCloudRunRevisions(s *site, file string) {
	service := newCloudRun(s, file)
	durable := slices.Contains(service.spec.env, "WALRUST_DURABILITY=bucket")
	if service.throttled && !durable {
		s.t.Error("a throttled instance may never upload a commit that it has acknowledged")
	}
	first := service.startInstance()
	first.save()
	stop(first)

	// The old revision gets requests until the new one is ready, and is stopped only later.
	busy := service.startInstance()
	busy.requireServesAll()
	end := s.startTraffic(busy.trySave)
	idle := service.startInstance()
	end()
	idle.requireServesAll()
	idle.await(service.liveness)
	require.Eventually(s.t, "the old instance fails its liveness probe", func() bool { return busy.probe(service.liveness) != nil })
	stop(busy)
	idle.requireServesAll()
	s.awaitBucket()

	// An instance that has been idle must not take a late request.
	time.Sleep(pastLeaseTTL)
	last := service.startInstance()
	require.Error(s.t, idle.trySave())
	last.requireServesAll()
	require.Eventually(s.t, "the idle instance fails its liveness probe", func() bool { return idle.probe(service.liveness) != nil })
	stop(idle)
	last.requireServesAll()
	stop(last)
	require.OK(s.t, s.checkBucket())
}

func testCloudRunThrottling(s *site) {
	service := newCloudRun(s, "library.yaml")
	old := service.startInstance()
	old.save()
	thaw := old.freeze()
	require.OK(s.t, s.checkBucket())
	time.Sleep(pastLeaseTTL)
	thaw()
	require.OK(s.t, old.probe(service.liveness))
	old.requireServesAll()

	// A frozen instance cannot answer its successor's request for a handover.
	thaw = old.freeze()
	successor := service.startInstance()
	successor.requireServesAll()
	thaw()
	require.Error(s.t, old.trySave())
	stop(old)
	successor.requireServesAll()
	successor.kill()
	service.startInstance().requireServesAll()
}
