// Command parse reads a recipe with its platform's own parser or API types, and prints it as JSON.
// It fails on an unknown field, and on a warning of the Dockerfile linter. It is a module of its
// own, which keeps those dependencies out of walrust's.
//
//	parse dockerfile|kubernetes|cloud-run|toml FILE
package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/pelletier/go-toml/v2"
	cloudrun "google.golang.org/api/run/v1"
	appsv1 "k8s.io/api/apps/v1"
	corev1 "k8s.io/api/core/v1"
	policyv1 "k8s.io/api/policy/v1"
	metav1 "k8s.io/apimachinery/pkg/apis/meta/v1"
	strictjson "sigs.k8s.io/json"
	"sigs.k8s.io/yaml"
)

var parsers = map[string]func(text []byte) (any, error){
	"dockerfile": parseDockerfile,
	"kubernetes": parseKubernetes,
	"cloud-run": func(text []byte) (any, error) {
		var service cloudrun.Service
		return &service, decodeStrictly(text, &service)
	},
	"toml": func(text []byte) (any, error) {
		var table map[string]any
		return &table, toml.Unmarshal(text, &table)
	},
}

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 || parsers[os.Args[1]] == nil {
		log.Fatal("usage: parse dockerfile|kubernetes|cloud-run|toml FILE")
	}
	text, err := os.ReadFile(os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	parsed, err := parsers[os.Args[1]](text)
	if err != nil {
		log.Fatalf("%s: %v", os.Args[2], err)
	}
	if err := json.NewEncoder(os.Stdout).Encode(parsed); err != nil {
		log.Fatal(err)
	}
}

func parseKubernetes(text []byte) (any, error) {
	var objects []any
	for document := range bytes.SplitSeq(text, []byte("\n---\n")) {
		var header metav1.TypeMeta
		if err := yaml.Unmarshal(document, &header); err != nil {
			return nil, err
		}
		object := map[string]any{
			"apps/v1 Deployment":            new(appsv1.Deployment),
			"apps/v1 StatefulSet":           new(appsv1.StatefulSet),
			"v1 Service":                    new(corev1.Service),
			"policy/v1 PodDisruptionBudget": new(policyv1.PodDisruptionBudget),
		}[header.APIVersion+" "+header.Kind]
		if object == nil {
			return nil, fmt.Errorf("unknown kind %s in %s", header.Kind, header.APIVersion)
		}
		if err := decodeStrictly(document, object); err != nil {
			return nil, err
		}
		objects = append(objects, object)
	}
	return objects, nil
}

// decodeStrictly decodes YAML as the API server does: letter case counts, and no field may be
// unknown or repeated.
func decodeStrictly(text []byte, object any) error {
	asJSON, err := yaml.YAMLToJSONStrict(text)
	if err != nil {
		return err
	}
	violations, err := strictjson.UnmarshalStrict(asJSON, object)
	return errors.Join(append(violations, err)...)
}
