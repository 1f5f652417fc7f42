package config

import (
	"slices"
	"strings"
)

// Option describes one option to a user.
type Option struct {
	Name string
	// Default is the value that applies if the option is not given, or a phrase where no one
	// value does. It is empty for an option that is required.
	Default string
	// Help says what the option does, and what values it takes.
	Help string
}

// Variable returns the environment variable that sets the option.
func (o Option) Variable() string { return variableOf(o.Name) }

func variableOf(name string) string { return "WALRUST_" + strings.ToUpper(name) }

// options is the one list of a node's options. A test holds each Default to what Parse does.
var options = []Option{
	{"replica", "", "where the database is replicated: s3://bucket/prefix, file:///dir or a directory"},
	{"endpoint", "as in the AWS CLI", "the address of an S3-compatible store"},
	{"region", "as in the AWS CLI", "the region of the bucket"},
	{"name", "the file's name", "the database's name in the replica"},
	{"role", "auto", "whether this node leads: auto stands for election, follower never leads, " +
		"and solo keeps the lease through outages and stops"},
	{"durability", "async", "what a commit waits for: async (nothing), fsync (this disk), bucket (the upload), " +
		"quorum (a majority of nodes) or all (every member); the last two need the peer link"},
	{"reads", "local", "what a read shows: local (all that this node has) or durable (only what no failover can lose)"},
	{"node", "made once, and kept beside the database", "this node's id; a solo node that starts with the leader's id succeeds it, and no others may share one"},
	{"address", "none", "the URL at which clients and other nodes reach this node"},
	{"sync_interval", "1s", "the longest that an async commit waits before it is sent to the bucket, as a duration"},
	{"poll_interval", "1s", "how often a follower looks in the bucket for new commits, as a duration"},
	{"lease_ttl", "5s", "how long a leader may fail to renew its lease before another node takes over, as a duration"},
	{"renew_interval", "2s, or two fifths of a shorter TTL", "how often the leader renews its lease, " +
		"as a duration of at most three quarters of the TTL"},
	{"commit_timeout", "10s", "the longest wait of a commit, a durable read, a pragma or the last close, as a duration"},
	{"max_unshipped", "1GiB", "how much may wait on disk for the bucket before writes are refused, as a size"},
	{"snapshot_interval", "24h", "the time between snapshots of a database that has changed, as a duration"},
	{"retention", "168h", "how far back a restore can go, as a duration"},
	{"batch_retention", "1h", "how long each batch of commits stays a restore point of its own, as a duration"},
	{"flush_on_close", "on", "whether the last close of a database waits for the bucket: on or off"},
	{"on_replace", "rescue", "what becomes of a database file that was swapped while its node was stopped: " +
		"rescue (save it, and return to the log) or adopt (ship it as the next commit, if the node leads)"},
	{"listen", "none", "the host:port of the peer link, on which nodes stream commits to each other; port 0 picks one"},
	{"advertise", "the host in listen, or the machine's name", "the host or host:port at which other nodes reach this node's peer link"},
	{"upstream", "the leader", "the node id or peer link address of a follower to stream commits from"},
	{"zone", "none", "the name of this node's failure zone; a leader that has one needs an acknowledgement from another zone"},
	{"acks", "set by durability", "the exact number of followers that a commit waits for, from 1 to 8, with durability quorum or all"},
	{"fast_failover", "on", "whether a follower claims the lease as soon as the leader's peer link refuses connections: on or off"},
	{"link_ca", "none", "the PEM file of your own certificate authority for the peer link, " +
		"to trust in place of the keys that nodes publish in the bucket"},
	{"link_cert", "none", "the PEM file of this node's certificate for the peer link, signed by your own authority"},
	{"link_key", "none", "the PEM file of the private key of this node's certificate for the peer link"},
	{"admin", "none", "a host:port that serves only probes, metrics, the change feed and the status page; a bare port means loopback"},
	{"admin_token", "none", "the bearer token of the admin address, which needs one to listen beyond loopback"},
	{"lag_threshold", "30s", "the lag at which this node logs a warning and /readyz fails, as a duration"},
	{"log_level", "warn", "which events are logged: warn, or info to add the routine ones"},
}

var optionNames = func() (names []string) {
	for _, option := range options {
		names = append(names, option.Name)
	}
	return names
}()

// Describe returns every option of a node.
func Describe() []Option { return slices.Clone(options) }
