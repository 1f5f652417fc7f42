package config

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/walrust-go/walrust/internal/store/location"
)

// Remote is everything that an open through walrust-remote asks for.
type Remote struct {
	Replica      location.Location
	Name         string
	TXID         uint64 // 0 if not given
	Timestamp    string // as written
	CacheBytes   int64
	PollInterval time.Duration
	ReadTimeout  time.Duration
}

var remoteNames = []string{"txid", "timestamp", "cache_size", "read_timeout"}

var errUnknownOption = errors.New("unknown option")

// minCacheBytes holds a few blocks of a page index beside one read-ahead.
const minCacheBytes = 1 << 20

// ParseRemote is Parse for the walrust-remote VFS. It accepts a node's options too, so that
// only the vfs parameter of a URI has to change.
func ParseRemote(path string, params []Param, getenv func(string) string) (Remote, error) {
	remote, err := readRemoteParams(params, getenv)
	if err != nil {
		return Remote{}, err
	}
	node, err := Parse(path, "", slices.DeleteFunc(slices.Clone(params), isRemote), getenv)
	if err != nil {
		if errors.Is(err, errUnknownOption) {
			err = fmt.Errorf("%w, %s", err, strings.Join(remoteNames, ", "))
		}
		return Remote{}, err
	}
	o := Remote{
		Replica: node.Replica, Name: node.Name, PollInterval: node.PollInterval,
		TXID:        remote.txid("txid"),
		Timestamp:   remote.text("timestamp", ""),
		CacheBytes:  remote.size("cache_size", 32<<20),
		ReadTimeout: remote.duration("read_timeout", 30*time.Second),
	}
	if remote.err == nil && o.TXID != 0 && o.Timestamp != "" {
		return Remote{}, errors.New("txid and timestamp each pick a state: keep one")
	}
	o.CacheBytes = max(o.CacheBytes, minCacheBytes)
	return o, remote.err
}

func isRemote(p Param) bool { return slices.Contains(remoteNames, canonicalName(p)) }

func readRemoteParams(params []Param, getenv func(string) string) (*values, error) {
	v := &values{byName: map[string]string{}}
	for _, p := range params {
		name, value := canonicalName(p), tidy(p.Value)
		earlier, twice := v.byName[name]
		switch {
		case name == "cache" && value == "shared":
			// SQLite shares a cache between connections to one path, even if they name
			// different replicas or TXIDs.
			return nil, errors.New("cache=shared would show one connection's state to another: remove it from the URI")
		case twice && earlier != value:
			return nil, fmt.Errorf("the %s option is given twice with different values: keep one", name)
		case isRemote(p):
			v.byName[name] = value
		}
	}
	for _, name := range remoteNames {
		if v.byName[name] == "" {
			v.byName[name] = tidy(getenv(variableOf(name)))
		}
	}
	return v, nil
}

// txid reads a decimal number, or the 16 hex digits of a file's name.
func (v *values) txid(name string) uint64 {
	text, base := v.byName[name], 10
	if text == "" {
		return 0
	}
	if len(text) == 16 && text[0] == '0' {
		base = 16
	}
	txid, err := strconv.ParseUint(text, base, 64)
	if err != nil || txid == 0 {
		v.reject(name, "a number above 0, as walrust log prints it, or 16 hex digits")
	}
	return txid
}
