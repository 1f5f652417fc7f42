package deploy

import (
	"bytes"
	"cmp"
	"encoding/json"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/walrust-go/walrust/test/require"
)

// flyConfig has the keys of https://fly.io/docs/reference/configuration/ that the recipe uses.
type flyConfig struct {
	App           string
	PrimaryRegion string `json:"primary_region"`
	KillSignal    string `json:"kill_signal"`
	KillTimeout   int    `json:"kill_timeout"`
	Build         struct{ Image string }
	Env           map[string]string
	Mounts        struct{ Source, Destination string }
	HTTPService   struct {
		InternalPort       int    `json:"internal_port"`
		ForceHTTPS         bool   `json:"force_https"`
		AutoStopMachines   string `json:"auto_stop_machines"`
		AutoStartMachines  bool   `json:"auto_start_machines"`
		MinMachinesRunning int    `json:"min_machines_running"`
		Checks             []struct {
			Method, Path, Interval, Timeout string
			GracePeriod                     string `json:"grace_period"`
		}
	} `json:"http_service"`
}

// testFly runs the recipe, with another target of the Dockerfile if one is given.
func testFly(s *site, target string) {
	var config flyConfig
	decoder := json.NewDecoder(bytes.NewReader(parse[json.RawMessage](s.t, "toml", "fly/fly.toml")))
	decoder.DisallowUnknownFields()
	require.OK(s.t, decoder.Decode(&config))

	spec := s.image(cmp.Or(target, config.Build.Image))
	spec.env = slices.Concat(spec.env, pairs(config.Env), s.secret())
	spec.hasInit = true
	spec.stopSignal, spec.grace = unix.SignalNum(config.KillSignal), time.Duration(config.KillTimeout)*time.Second
	s.notes.port = config.HTTPService.InternalPort
	// Fly's init gives the volume to the image's user.
	c, _ := volumeRecipe{site: s, spec: spec, ready: httpGet{config.HTTPService.Checks[0].Path, s.notes.port},
		mountPath: config.Mounts.Destination, newVolume: func() string { return newBlockVolume(s.t, spec.user, 0o755) },
	}.testLifeCycle()

	resume := c.freeze()
	time.Sleep(pastLeaseTTL)
	resume()
	c.requireServesAll()
	stop(c)
	require.OK(s.t, s.checkBucket())
}
