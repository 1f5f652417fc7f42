package supervise

import (
	"context"
	"time"

	"github.com/walrust-go/walrust/internal/node"
)

// Sidecar is `walrust run` without a command. It tells the operator whether the application
// may write, until ctx ends.
func Sidecar(ctx context.Context, files *node.Files) {
	var told notices
	for ctx.Err() == nil {
		changed, standing := files.Changed(), files.Standing()
		if standing.Epoch != 0 {
			told.say("this node leads, and ships what the application writes")
		} else if standing.NotLeadingBecause != "" {
			told.say("warning: " + standing.NotLeadingBecause + ". The application's writes here cannot be refused: " +
				"they will be rescued and undone, unless the file comes from `walrust restore --if-db-not-exists` and no other node commits first. " +
				"Keep it from writing until this node leads, or have walrust start it with -- COMMAND")
		}
		select {
		case <-ctx.Done():
		case <-changed:
		case <-time.After(time.Second):
		}
	}
}
