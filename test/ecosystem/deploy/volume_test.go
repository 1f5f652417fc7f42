package deploy

import (
	"os"
	"path/filepath"
	"slices"

	"github.com/walrust-go/walrust/test/require"
)

// volumeRecipe is a recipe for one container on a volume, as Compose and Fly have.
type volumeRecipe struct {
	*site
	spec      containerSpec
	ready     httpGet
	mountPath string
	newVolume func() string
}

// launchOn starts a container under a new host name.
func (r volumeRecipe) launchOn(volume string) *container {
	spec := r.spec
	spec.mounts = slices.Concat(spec.mounts, []string{volume + ":" + r.mountPath})
	return r.newHost().start(spec)
}

// startOn is launchOn, and waits until the container answers.
func (r volumeRecipe) startOn(volume string) *container {
	r.t.Helper()
	c := r.launchOn(volume)
	c.await(r.ready)
	return c
}

// testLifeCycle takes the application through a deploy, a crash and the loss of its volume.
// It returns the container that is left, and its volume.
func (r volumeRecipe) testLifeCycle() (*container, string) {
	volume := r.newVolume()
	c := r.startOn(volume)
	c.save()
	stop(c)
	require.OK(r.t, r.checkBucket())
	_, err := os.Stat(filepath.Join(volume, "notes.db"))
	require.OK(r.t, err)

	c = r.startOn(volume)
	c.requireServesAll()
	// Only the volume has the notes that are taken in an outage.
	outage := r.node.Proxy.Partition()
	c.save()
	c.kill()
	outage.Remove()

	c = r.startOn(volume)
	c.requireServesAll()
	r.awaitBucket()
	c.kill()

	volume = r.newVolume()
	c = r.startOn(volume)
	c.requireServesAll()
	return c, volume
}
