package main

import (
	"fmt"
	"runtime"
	"runtime/debug"

	"github.com/mattn/go-sqlite3"
	"github.com/spf13/cobra"
)

// version names the release. The Makefile reads this line to name the packages.
const version = "0.4.0"

type buildReport struct {
	Version  string `json:"version"`
	Commit   string `json:"commit,omitempty"`
	Platform string `json:"platform"`
	Go       string `json:"go"`
	SQLite   string `json:"sqlite"` // the command's own; the library uses its host's
}

// addAbout adds what the command says about itself: its version and first examples.
func addAbout(root *cobra.Command, c *common) {
	build := thisBuild()
	// A version template of our own would link in text/template, which stops the
	// linker from dropping unused methods.
	root.Version = build.String()
	root.Example = "  walrust doctor s3://bucket/prefix\n" +
		"  walrust status s3://bucket/prefix\n" +
		"  walrust restore -o copy.db s3://bucket/prefix/app.db"
	root.AddCommand(&cobra.Command{
		Use:               "version",
		Short:             "Show the release, and what it was built with",
		Example:           "  walrust version --json",
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(*cobra.Command, []string) error {
			return c.print(build, func() { fmt.Println("walrust version", build) })
		},
	})
}

func thisBuild() buildReport {
	build := buildReport{Version: version, Platform: runtime.GOOS + "/" + runtime.GOARCH, Go: runtime.Version()}
	build.SQLite, _, _ = sqlite3.Version()
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "vcs.revision" {
				build.Commit = setting.Value
			}
		}
	}
	return build
}

func (b buildReport) String() string {
	details := fmt.Sprintf("%s, %s, SQLite %s", b.Platform, b.Go, b.SQLite)
	if b.Commit != "" {
		details += fmt.Sprintf(", commit %.12s", b.Commit)
	}
	return fmt.Sprintf("%s (%s)", b.Version, details)
}
