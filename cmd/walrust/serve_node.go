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

// unitsHelp ends the description of a command that has nodeFlags.
const unitsHelp = "\n\nA duration has a unit, as in 500ms, 5s, 24h or 30d. A size is at least 64KiB, as in 500MB or 2GiB.\n" +
	"A flag wins over the environment variable that its help names."

func addNodeFlags(cmd *cobra.Command, c *common) nodeFlags {
	flags := nodeFlags{"endpoint": &c.endpoint, "region": &c.region} // every command has these two
	for _, option := range config.Describe() {
		if flags[option.Name] != nil {
			continue
		}
		if option.Name == "address" && cmd.Name() != "run" { // which has no --http
			option.Default = "the URL that --http binds"
		}
		// The flag's own default is empty, which leaves the choice to the environment.
		flags[option.Name] = cmd.Flags().String(strings.ReplaceAll(option.Name, "_", "-"), "", optionUsage(option))
	}
	cmd.Long += unitsHelp
	return flags
}

func optionUsage(option config.Option) string {
	if option.Default == "" {
		return fmt.Sprintf("%s (required; $%s)", option.Help, option.Variable())
	}
	return fmt.Sprintf("%s (default %s; $%s)", option.Help, option.Default, option.Variable())
}

// check validates the options for each file, before anything is opened or bound. It returns
// the options of the last file.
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
