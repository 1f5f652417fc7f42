package deploy

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/test/require"
)

// stage is a stage of a Dockerfile, as parse-recipe prints it.
type stage struct {
	Name, Base string
	Steps      []step
}

type step struct {
	Instruction, From string
	Args              []string
}

// buildImages runs the Dockerfile's steps, and returns the container that each stage would start.
func buildImages(t *testing.T) map[string]containerSpec {
	debian, err := filepath.Abs(tools + "debian")
	require.OK(t, err)
	images := map[string]containerSpec{"debian:bookworm-slim": {layers: []string{debian}, user: "0:0", workdir: "/"}}
	sources := map[string]string{"": examples + "docker", "walrust-source": cloneContext(t)}
	goVersion := regexp.MustCompile(`\ngo (\d+\.\d+)`).FindStringSubmatch(readFile(t, checkout+"/go.mod"))[1]

	for _, s := range parse[[]stage](t, "dockerfile", "docker/Dockerfile") {
		if s.Base == "golang:"+goVersion+"-bookworm" {
			sources[s.Name] = buildOnHost(t, s, sources)
			continue
		}
		image, known := images[s.Base]
		if !known {
			t.Fatalf("nothing stands in for the image %s", s.Base)
		}
		for _, next := range s.Steps {
			image = applyStep(t, image, next, sources)
		}
		images[s.Name] = image
	}
	return images
}

// cloneContext returns a copy of the clone, without what its .dockerignore lists.
func cloneContext(t *testing.T) string {
	dir, ignored := t.TempDir(), strings.Split(readFile(t, checkout+"/.dockerignore"), "\n")
	entries, err := os.ReadDir(checkout)
	require.OK(t, err)
	for _, entry := range entries {
		if !slices.Contains(ignored, entry.Name()) {
			run(t, "", "cp", "-a", filepath.Join(checkout, entry.Name()), dir)
		}
	}
	return dir
}

// buildOnHost runs a stage with this machine's Go and its caches, and returns the directory that
// stands for the stage's root.
func buildOnHost(t *testing.T, s stage, sources map[string]string) string {
	root := t.TempDir()
	workdir := root
	for _, next := range s.Steps {
		switch next.Instruction {
		case "WORKDIR":
			workdir = filepath.Join(root, next.Args[0])
			require.OK(t, os.MkdirAll(workdir, 0o755))
		case "COPY":
			run(t, "", "cp", copyArguments(sources[next.From], next.Args, workdir)...)
		case "RUN":
			// The variables that make passes down would change the flags, and so miss Go's cache.
			run(t, "", "env", append([]string{"-C", workdir, "-u", "CGO_CFLAGS", "-u", "GOFLAGS", "-u", "MAKEFLAGS"}, next.Args...)...)
		default:
			t.Fatalf("the test cannot run %s in stage %s", next.Instruction, s.Name)
		}
	}
	return root
}

func applyStep(t *testing.T, image containerSpec, next step, sources map[string]string) containerSpec {
	builder := image
	switch next.Instruction {
	case "RUN":
		builder.command = next.Args
		image.layers = append([]string{layerOf(t, builder)}, image.layers...)
	case "COPY":
		source, err := filepath.Abs(sources[next.From])
		require.OK(t, err)
		builder.user, builder.mounts = "0:0", []string{source + ":/mnt"}
		builder.command = append([]string{"cp"}, copyArguments("/mnt", next.Args, "")...)
		image.layers = append([]string{layerOf(t, builder)}, image.layers...)
	case "WORKDIR":
		image.workdir = next.Args[0]
	case "USER":
		image.user = next.Args[0]
	case "ENV":
		image.env = slices.Concat(image.env, next.Args)
	case "CMD":
		image.command = next.Args
	case "EXPOSE":
	default:
		t.Fatalf("the test cannot run %s", next.Instruction)
	}
	return image
}

// copyArguments returns the arguments with which cp does a COPY, which takes a directory's content.
func copyArguments(source string, paths []string, prefix string) []string {
	args, last := []string{"-a"}, len(paths)-1
	for _, path := range paths[:last] {
		if strings.HasSuffix(path, "/") {
			path += "."
		}
		args = append(args, source+"/"+path)
	}
	return append(args, filepath.Join(prefix, paths[last]))
}

// layerOf runs a container with no network, and returns the directory of the files that it changed.
func layerOf(t *testing.T, spec containerSpec) string {
	scratch := t.TempDir()
	output, err := exec.Command("unshare", append([]string{"--net"}, spec.unshareArguments(t, scratch, "builder")...)...).CombinedOutput()
	if err != nil {
		t.Fatalf("%q: %v\n%s", spec.command, err, output)
	}
	return filepath.Join(scratch, "upper")
}
