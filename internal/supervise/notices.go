package supervise

import (
	"syscall"

	"github.com/walrust-go/walrust/internal/node"
)

// notices tells the operator of each change of state, once, on stderr.
type notices struct {
	last   string
	locked bool // the last word on the files was that they are locked
}

func (n *notices) say(text string) {
	if text != n.last {
		n.last = text
		// A write to os.Stderr would end the process, with no flush, if the pipe is broken.
		_, _ = syscall.Write(syscall.Stderr, []byte("walrust: "+text+"\n"))
	}
}

func (n *notices) tellOfLocks(s node.Standing, locked bool) {
	switch {
	case locked && s.SpoolFull:
		n.say("max_unshipped is reached, so the command's writes wait for the bucket")
	case locked:
		n.say("the lease has not been renewed in time, so the command's writes wait")
	case n.locked:
		n.say("the command can write again")
	}
	n.locked = locked
}
