package main

import (
	"errors"
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/walrust-go/walrust/internal/config"
)

// nodeFlags are the options of a database, as the flags of a command that opens one.
type nodeFlags map[string]*string

var optionUsage = map[string]string{
	"replica":    "s3://bucket/prefix, file:///dir or a directory",
	"address":    "the URL at which others reach this node; by default its own",
	"admin":      "a second address, for probes, metrics and the status page alone",
	"durability": "what a commit waits for; with bucket it survives a failover",

	"flush_on_close": "off keeps the last close of a database from waiting for the bucket",
}

func addNodeFlags(cmd *cobra.Command, c *common) nodeFlags {
	flags := nodeFlags{"endpoint": &c.endpoint, "region": &c.region}
	for _, name := range config.Names() {
		if flags[name] != nil {
			continue
		}
		usage, ok := optionUsage[name]
		if !ok {
			usage = "the " + name + " option"
		}
		flags[name] = cmd.Flags().String(strings.ReplaceAll(name, "_", "-"), "", usage+" ($WALRUST_"+strings.ToUpper(name)+")")
	}
	return flags
}

// check finds what is wrong with the options before anything is opened or bound.
func (f nodeFlags) check(files []string) (options config.Options, err error) {
	if *f["replica"] == "" && os.Getenv("WALRUST_REPLICA") == "" {
		return options, errors.New("a replica is needed: add --replica URL")
	}
	var params []config.Param
	for name, value := range f {
		params = append(params, config.Param{Name: name, Value: *value})
	}
	byName := map[string]string{}
	for _, file := range files {
		if options, err = config.Parse(file, "", params, os.Getenv); err != nil {
			return options, err
		}
		if other, taken := byName[options.Name]; taken {
			return options, fmt.Errorf("%s and %s would both replicate as %q: rename one, and leave out --name", other, file, options.Name)
		}
		byName[options.Name] = file
	}
	return options, nil
}

// uri returns the URI that opens file on a node with the given address.
func (f nodeFlags) uri(file, address string) (string, error) {
	query := url.Values{"vfs": {"walrust"}}
	for name, value := range f {
		if *value != "" {
			query.Set(name, *value)
		}
	}
	query.Set("address", address)
	path, err := filepath.Abs(file)
	// SQLite does not read "+" as a space.
	uri := url.URL{Scheme: "file", Path: path, RawQuery: strings.ReplaceAll(query.Encode(), "+", "%20")}
	return uri.String(), err
}
