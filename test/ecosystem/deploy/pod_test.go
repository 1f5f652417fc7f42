package deploy

import (
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/walrust-go/walrust/test/require"
)

// podSpec has the fields of a pod, or of a Cloud Run revision, that the tests act on.
type podSpec struct {
	TerminationGracePeriodSeconds int
	SecurityContext               struct{ RunAsUser, RunAsGroup, FSGroup int }
	InitContainers, Containers    []podContainer
	Volumes                       []struct{ Name string }
}

type podContainer struct {
	Image, RestartPolicy string
	Command              []string
	Ports                []struct{ ContainerPort int }
	Env                  []struct {
		Name, Value string
		ValueFrom   struct{ FieldRef struct{ FieldPath string } }
	}
	EnvFrom         []struct{ SecretRef struct{ Name string } }
	SecurityContext struct{ ReadOnlyRootFilesystem bool }
	VolumeMounts    []struct{ Name, MountPath string }
	Lifecycle       struct {
		PreStop struct{ Exec struct{ Command []string } }
	}
	StartupProbe, LivenessProbe, ReadinessProbe *probe
}

type probe struct {
	HTTPGet                         httpGet
	PeriodSeconds, FailureThreshold int
}

// pod does the kubelet's work for one pod.
type pod struct {
	*host
	spec       podSpec
	containers []*container // in the order of their start
}

// startPod starts the containers in turn, each once the one before has passed its startup probe.
// claims maps the names of persistent volumes to their directories.
func startPod(h *host, spec podSpec, claims map[string]string) *pod {
	h.t.Helper()
	volumes := map[string]string{}
	for _, emptyDir := range spec.Volumes {
		volumes[emptyDir.Name] = newVolume(h.t, fmt.Sprint("0:", spec.SecurityContext.FSGroup), os.ModeSetgid|0o777)
	}
	maps.Copy(volumes, claims)
	for _, c := range spec.InitContainers {
		require.Equal(h.t, "a sidecar's restart policy", c.RestartPolicy, "Always")
	}
	p := &pod{host: h, spec: spec}
	for _, c := range slices.Concat(spec.InitContainers, spec.Containers) {
		p.containers = append(p.containers, h.start(p.resolve(c, volumes)))
		if c.StartupProbe != nil {
			h.await(c.StartupProbe.HTTPGet)
		}
	}
	return p
}

func (p *pod) resolve(c podContainer, volumes map[string]string) containerSpec {
	spec := p.image(c.Image)
	spec.user = fmt.Sprintf("%d:%d", p.spec.SecurityContext.RunAsUser, p.spec.SecurityContext.RunAsGroup)
	spec.readOnly = c.SecurityContext.ReadOnlyRootFilesystem
	for _, mount := range c.VolumeMounts {
		spec.mounts = append(spec.mounts, volumes[mount.Name]+":"+mount.MountPath)
	}
	for _, source := range c.EnvFrom {
		require.Equal(p.t, "the secret's name", source.SecretRef.Name, "walrust")
		spec.env = append(spec.env, p.secret()...)
	}

	var references []string // $(NAME) and its value, for each variable so far
	for _, variable := range c.Env {
		value := strings.NewReplacer(references...).Replace(variable.Value)
		if variable.ValueFrom.FieldRef.FieldPath == "metadata.name" {
			value = p.name
		}
		references = append(references, "$("+variable.Name+")", value)
		spec.env = append(spec.env, variable.Name+"="+value)
	}
	if c.Command != nil {
		spec.command = nil
		for _, word := range c.Command {
			spec.command = append(spec.command, strings.NewReplacer(references...).Replace(word))
		}
	}
	return spec
}

// readiness returns the probe that decides whether the service sends requests to the pod.
func (p *pod) readiness() httpGet { return p.spec.Containers[0].ReadinessProbe.HTTPGet }

// requireAlive requires that the kubelet would restart none of the pod's containers.
func (p *pod) requireAlive() {
	p.t.Helper()
	for _, c := range slices.Concat(p.spec.InitContainers, p.spec.Containers) {
		if c.LivenessProbe != nil {
			require.OK(p.t, p.probe(c.LivenessProbe.HTTPGet))
		}
	}
}

// deletePods runs the preStop hook that pods of one template share, and then stops their
// containers from the last to the first. The grace period covers all of it.
func deletePods(pods ...*pod) {
	first := pods[0]
	deadline := time.Now().Add(time.Duration(first.spec.TerminationGracePeriodSeconds) * time.Second)
	hook := first.containers[len(first.containers)-1].spec
	hook.command = first.spec.Containers[0].Lifecycle.PreStop.Exec.Command
	layerOf(first.t, hook)
	for i := range slices.Backward(first.containers) {
		var stopping []*container
		for _, p := range pods {
			p.containers[i].spec.grace = time.Until(deadline)
			stopping = append(stopping, p.containers[i])
		}
		stop(stopping...)
	}
}

func (p *pod) kill() {
	for _, c := range p.containers {
		c.kill()
	}
}
