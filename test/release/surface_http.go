package release

import (
	"errors"
	"io"
	"net/http"
	"regexp"
	"strings"

	"github.com/walrust-go/walrust/test/harness"
)

var (
	listening  = regexp.MustCompile(`listening on (\S+)\n`)
	metricType = regexp.MustCompile(`(?m)^# TYPE (.+)$`)
)

// routesAndMetrics tries routes on `walrust serve`, and lists its metrics with their types.
func (b Build) routesAndMetrics(t harness.T, candidates []string) []string {
	t.Helper()
	const token = "opensesame"
	cluster := harness.NewCluster(t, harness.Directory)
	server := cluster.Node("a").Start(b.Command(), "serve", "--replica", cluster.Replica, "--http", "0", "--token", token, DB)
	var address []string
	harness.Eventually(t, func() error {
		address = listening.FindStringSubmatch(server.Stderr())
		if address == nil {
			return errors.New("walrust serve is not listening: " + server.Stderr())
		}
		return nil
	})
	send := func(route string) *http.Response {
		method, path, _ := strings.Cut(route, " ")
		request, err := http.NewRequest(method, address[1]+path, nil)
		check(t, err, route)
		request.Header.Set("Authorization", "Bearer "+token)
		response, err := (&http.Client{Timeout: harness.Patience}).Do(request)
		check(t, err, route)
		return response
	}

	lines := accepted(t, candidates, "route", "GET /absent", func(route string) bool {
		response := send(route)
		defer response.Body.Close()
		return response.StatusCode != http.StatusNotFound && response.StatusCode != http.StatusMethodNotAllowed
	})
	response := send("GET /metrics")
	defer response.Body.Close()
	metrics, err := io.ReadAll(response.Body)
	check(t, err, "read the metrics")
	for _, m := range metricType.FindAllStringSubmatch(string(metrics), -1) {
		lines = append(lines, "metric "+m[1])
	}
	return lines
}
