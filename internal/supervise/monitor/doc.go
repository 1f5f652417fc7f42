// Package monitor is the second process of `walrust run`, which stands between the node and the
// command. It does what must still happen when the node's process is killed or frozen:
//
//   - It is the subreaper of the command's processes, and kills them all when the node's end of
//     their pipe closes.
//   - It takes SQLite's write lock on each file when the time that the node last gave it passes.
//
// Start and Process are the node's side, and Main is the monitor's. The monitor exits once no
// process of the command is left, with the command's exit status. Each of the three has its own
// process group, so that a SIGKILL to the node's group leaves the monitor to do its work.
package monitor
