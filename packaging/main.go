// Command packaging turns an installed tree into a tarball, a pip wheel and an
// npm package. Run it through `make package`.
//
// It writes the archives itself so that a release needs neither Python nor Node,
// and so that the same tree always gives the same bytes.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
)

func main() {
	version := flag.String("version", "", "the release, such as 1.2.3")
	tree := flag.String("tree", "", "the directory that `make install` filled")
	out := flag.String("out", "", "the directory for the packages")
	flag.Parse()
	if err := run(*version, *tree, *out); err != nil {
		fmt.Fprintln(os.Stderr, "packaging:", err)
		os.Exit(1)
	}
}

func run(version, tree, out string) error {
	if version == "" || tree == "" || out == "" {
		return errors.New("-version, -tree and -out are all needed: run `make package`")
	}
	r, err := readRelease(version, tree)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	for _, build := range []func() (archive, error){r.tarball, r.wheel, r.npm} {
		a, err := build()
		if err != nil {
			return err
		}
		path := filepath.Join(out, a.name)
		if err := a.save(path); err != nil {
			return fmt.Errorf("write %s: %w", path, err)
		}
		fmt.Println(path)
	}
	return nil
}
