package deploy

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"

	"github.com/walrust-go/walrust/test/require"
)

// object has the fields that the tests act on, of a workload or of a service.
type object struct {
	Kind     string
	Metadata struct{ Name string }
	Spec     struct {
		Replicas    int
		ServiceName string
		Strategy    struct{ RollingUpdate struct{ MaxUnavailable any } }
		Template    struct {
			Metadata struct{ Labels map[string]any }
			Spec     podSpec
		}
		VolumeClaimTemplates []object

		ClusterIP                string
		PublishNotReadyAddresses bool
		Selector                 map[string]any
		Ports                    []struct{ Port int }
	}
}

// apply returns a file's workload, and the name of the headless service that gives its pods host names.
func apply(s *site, file string) (workload object, domain string) {
	objects := parse[[]object](s.t, "kubernetes", "kubernetes/"+file)
	workload = objects[0]
	for _, o := range objects {
		selector := o.Spec.Selector
		if labels, nested := selector["matchLabels"].(map[string]any); nested {
			selector = labels
		}
		if !maps.Equal(selector, workload.Spec.Template.Metadata.Labels) {
			s.t.Errorf("the %s %s does not select the pods", o.Kind, o.Metadata.Name)
		}
		switch {
		case o.Kind != "Service":
		case o.Spec.ClusterIP != "None":
			s.notes.port = o.Spec.Ports[0].Port
		case o.Metadata.Name == workload.Spec.ServiceName && o.Spec.PublishNotReadyAddresses:
			domain = o.Metadata.Name
		}
	}
	return workload, domain
}

func testKubernetesStandby(s *site) {
	deployment, _ := apply(s, "run.yaml")
	// One pod at most is ready. Unless all may be unavailable, the controller never stops that one.
	require.Equal[any](s.t, "maxUnavailable", deployment.Spec.Strategy.RollingUpdate.MaxUnavailable, "100%")
	newPods := func(count int) (pods []*pod) {
		for range count {
			pods = append(pods, startPod(s.newHost(), deployment.Spec.Template.Spec, nil))
		}
		return pods
	}
	// roles waits for a ready pod, and for the other to stand by.
	roles := func(pods []*pod) (leader, standby *pod) {
		require.Eventually(s.t, "a pod is ready", func() bool {
			leader, standby = pods[0], pods[1]
			if standby.probe(standby.readiness()) == nil {
				leader, standby = standby, leader
			}
			return leader.probe(leader.readiness()) == nil
		})
		require.Eventually(s.t, "the standby follows", func() bool {
			return slices.ContainsFunc(s.cluster.Report().Nodes, func(n map[string]any) bool { return n["instance_id"] == standby.name })
		})
		require.Error(s.t, standby.probe(standby.readiness()))
		standby.requireAlive()
		return leader, standby
	}

	old := newPods(deployment.Spec.Replicas)
	leader, _ := roles(old)
	leader.save()

	end := s.startTraffic(leader.trySave)
	updated := newPods(deployment.Spec.Replicas)
	deletePods(old...)
	end()
	leader, standby := roles(updated)
	leader.requireServesAll()

	s.awaitBucket()
	leader.kill()
	standby.await(standby.readiness())
	standby.requireServesAll()
	deletePods(standby)
	require.OK(s.t, s.checkBucket())
}

func testKubernetesStatefulSet(s *site, file string) {
	set, domain := apply(s, file)
	template := set.Spec.Template.Spec
	pods, claims := make([]*pod, set.Spec.Replicas), make([]map[string]string, set.Spec.Replicas)
	start := func(i int) {
		name := fmt.Sprintf("%s-%d", set.Metadata.Name, i)
		pods[i] = startPod(s.newNamedHost(name, name+"."+domain), template, claims[i])
		pods[i].await(pods[i].readiness())
		pods[i].requireAlive()
		pods[i].save()
	}
	for i := range pods {
		volume := newBlockVolume(s.t, fmt.Sprint("0:", template.SecurityContext.FSGroup), os.ModeSetgid|0o775)
		claims[i] = map[string]string{set.Spec.VolumeClaimTemplates[0].Metadata.Name: volume}
		start(i)
	}

	// A rolling update, while the service sends requests to the other pod.
	for i := range slices.Backward(pods) {
		end := s.startTraffic(pods[1-i].trySave)
		deletePods(pods[i])
		start(i)
		require.OK(s.t, errors.Join(end()...))
	}

	leader := slices.IndexFunc(pods, func(p *pod) bool { return p.name == s.cluster.Report().Lease.InstanceID })
	pods[leader].save()
	pods[leader].kill()
	pods[1-leader].save()
	require.OK(s.t, s.checkBucket())
}
