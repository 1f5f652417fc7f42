package deploy

import (
	"os"
	"os/exec"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

// TestRecipes builds the Dockerfile once, and plays each platform's part on its images.
func TestRecipes(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Fatal("the recipes run in namespaces, which needs root: run `make test-ecosystem` as root")
	}
	images := buildImages(t)
	for name, test := range map[string]func(*site){
		"compose-run":        func(s *site) { testCompose(s, "") },
		"compose-library":    func(s *site) { testCompose(s, "library") },
		"fly-run":            func(s *site) { testFly(s, "") },
		"fly-library":        func(s *site) { testFly(s, "library") },
		"cloud-run-run":      func(s *site) { testCloudRunRevisions(s, "run.yaml") },
		"cloud-run-library":  func(s *site) { testCloudRunRevisions(s, "library.yaml") },
		"cloud-run-frozen":   testCloudRunThrottling,
		"kubernetes-run":     testKubernetesStandby,
		"kubernetes-library": func(s *site) { testKubernetesStatefulSet(s, "library.yaml") },
		"kubernetes-serve":   func(s *site) { testKubernetesStatefulSet(s.overSQL(), "serve.yaml") },
		"systemd-run":        func(s *site) { testSystemd(s, "notes.service") },
		"systemd-serve":      func(s *site) { testSystemd(s.overSQL(), "walrust.service") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(newSite(t, images))
		})
	}
}

func TestEachParserRefusesAMistake(t *testing.T) {
	for _, c := range []struct{ kind, text, complaint string }{
		{"dockerfile", "FROM debian as base\n", "FromAsCasing"},
		{"dockerfile", "FROM debian\nCOPY --form=build a b\n", "unknown flag"},
		{"kubernetes", "apiVersion: apps/v1\nkind: Deployment\nspec: {Replicas: 2}\n", `unknown field "spec.Replicas"`},
		{"cloud-run", "spec: {template: {spec: {terminationGracePeriodSeconds: 30}}}\n", "unknown field"},
		{"toml", "app = notes\n", "toml:"},
	} {
		output, err := exec.Command(tools+"parse-recipe", c.kind, writeFile(t, "recipe", c.text)).CombinedOutput()
		require.Error(t, err)
		require.Mentions(t, string(output), c.complaint)
	}
}
