package main

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"encoding/json"
	"fmt"
)

//go:embed python/walrust/__init__.py python/walrust/py.typed npm/index.js npm/index.d.ts
var helpers embed.FS

const summary = "Replicate a SQLite database through S3, with failover, from inside your process"

// tarball unpacks to one directory that is laid out like an install prefix.
func (r *release) tarball() (archive, error) {
	top := fmt.Sprintf("walrust-%s-linux-%s", r.version, r.cpu.golang)
	content := files{}
	for name, f := range r.tree {
		content[top+"/"+name] = f
	}
	return archive{top + ".tar.gz", content.writeTarGzip}, nil
}

// wheel follows https://packaging.python.org/specifications/binary-distribution-format/.
func (r *release) wheel() (archive, error) {
	stem := "walrust-" + r.version
	tag := fmt.Sprintf("py3-none-manylinux_2_%d_%s", r.glibcMinor, r.cpu.wheel)
	info := stem + ".dist-info/"
	content := files{
		"walrust/libwalrust.so":        r.tree[libraryPath],
		stem + ".data/scripts/walrust": r.tree[commandPath],
		info + "LICENSE":               r.tree[licensePath],
		info + "NOTICES":               r.tree[noticesPath],
		info + "METADATA": {data: fmt.Appendf(nil,
			"Metadata-Version: 2.1\nName: walrust\nVersion: %s\nSummary: %s\nLicense: MIT\nRequires-Python: >=3.9\n",
			r.version, summary)},
		info + "WHEEL": {data: fmt.Appendf(nil,
			"Wheel-Version: 1.0\nGenerator: walrust\nRoot-Is-Purelib: false\nTag: %s\n", tag)},
	}
	if err := content.add(helpers, "python", ""); err != nil {
		return archive{}, err
	}
	var record []byte
	for _, name := range content.names() {
		data := content[name].data
		sum := sha256.Sum256(data)
		record = fmt.Appendf(record, "%s,sha256=%s,%d\n", name, base64.RawURLEncoding.EncodeToString(sum[:]), len(data))
	}
	content[info+"RECORD"] = file{data: fmt.Appendf(record, "%sRECORD,,\n", info)}
	return archive{stem + "-" + tag + ".whl", content.writeZip}, nil
}

// npm has the layout that `npm pack` gives. It depends on no driver, because the
// library has to go into the application's own copy of SQLite.
func (r *release) npm() (archive, error) {
	manifest, err := json.MarshalIndent(map[string]any{
		"name":        "walrust",
		"version":     r.version,
		"description": summary,
		"license":     "MIT",
		"main":        "index.js",
		"types":       "index.d.ts",
		"bin":         map[string]string{"walrust": commandPath},
		"os":          []string{"linux"},
		"cpu":         []string{r.cpu.npm},
		"libc":        []string{"glibc"},
	}, "", "  ")
	if err != nil {
		return archive{}, err
	}
	content := files{
		"package/package.json":   {data: append(manifest, '\n')},
		"package/libwalrust.so":  r.tree[libraryPath],
		"package/" + commandPath: r.tree[commandPath],
		"package/LICENSE":        r.tree[licensePath],
		"package/NOTICES":        r.tree[noticesPath],
	}
	if err := content.add(helpers, "npm", "package"); err != nil {
		return archive{}, err
	}
	return archive{fmt.Sprintf("walrust-%s-linux-%s.tgz", r.version, r.cpu.npm), content.writeTarGzip}, nil
}
