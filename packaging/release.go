package main

import (
	"bytes"
	"debug/elf"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Paths in the installed tree.
const (
	commandPath = "bin/walrust"
	libraryPath = "lib/libwalrust.so"
	licensePath = "share/doc/walrust/LICENSE"
	noticesPath = "share/doc/walrust/NOTICES"
)

// cpu holds the names that each ecosystem has for one processor.
type cpu struct{ golang, wheel, npm string }

var cpus = map[elf.Machine]cpu{
	elf.EM_X86_64:  {"amd64", "x86_64", "x64"},
	elf.EM_AARCH64: {"arm64", "aarch64", "arm64"},
}

// minGlibcMinor is the oldest glibc for which pip knows a wheel tag on both processors.
const minGlibcMinor = 17

// release is what every package is made from.
type release struct {
	version    string
	tree       files
	cpu        cpu
	glibcMinor int // the binaries need glibc 2.glibcMinor
}

func readRelease(version, tree string) (*release, error) {
	r := &release{version: version, tree: files{}, glibcMinor: minGlibcMinor}
	if err := r.tree.add(os.DirFS(tree), ".", ""); err != nil {
		return nil, fmt.Errorf("read %s: %w", tree, err)
	}
	for _, name := range []string{commandPath, libraryPath} {
		if err := r.recordPlatform(r.tree[name].data); err != nil {
			return nil, fmt.Errorf("inspect %s: %w", name, err)
		}
	}
	notices, err := collectNotices()
	if err != nil {
		return nil, fmt.Errorf("collect the licences of the dependencies: %w", err)
	}
	r.tree[noticesPath] = file{data: notices}
	return r, nil
}

// recordPlatform asks the binary what it needs, so that a package never claims to
// run where it cannot.
func (r *release) recordPlatform(binary []byte) error {
	f, err := elf.NewFile(bytes.NewReader(binary))
	if err != nil {
		return err
	}
	processor, known := cpus[f.Machine]
	if !known {
		return fmt.Errorf("there are no packages for %v: use `make install`", f.Machine)
	}
	r.cpu = processor
	symbols, err := f.ImportedSymbols()
	if err != nil {
		return err
	}
	glibc := false
	for _, symbol := range symbols {
		var minor int
		if _, err := fmt.Sscanf(symbol.Version, "GLIBC_2.%d", &minor); err == nil {
			glibc = true
			r.glibcMinor = max(r.glibcMinor, minor)
		}
	}
	if !glibc {
		return errors.New("packages are for glibc only: use `make install`")
	}
	return nil
}

// collectNotices joins the licences of all that is linked in, which have to
// travel with the binaries.
func collectNotices() ([]byte, error) {
	list := exec.Command("go", "list", "-deps", "-f",
		"{{with .Module}}{{if not .Main}}{{.Path}}\t{{.Dir}}{{end}}{{else}}Go\t{{.Root}}{{end}}",
		"./cmd/walrust", "./cmd/loadvfs")
	list.Stderr = os.Stderr
	modules, err := list.Output()
	if err != nil {
		return nil, err
	}
	var notices bytes.Buffer
	for _, line := range slices.Compact(slices.Sorted(strings.Lines(string(modules)))) {
		module, dir, _ := strings.Cut(strings.TrimSpace(line), "\t")
		entries, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		for _, entry := range entries {
			if name := entry.Name(); strings.HasPrefix(name, "LICENSE") || strings.HasPrefix(name, "NOTICE") {
				text, err := os.ReadFile(filepath.Join(dir, name))
				if err != nil {
					return nil, err
				}
				fmt.Fprintf(&notices, "==== %s: %s\n\n%s\n", module, name, text)
			}
		}
	}
	return notices.Bytes(), nil
}
