package capture

import (
	"bytes"
	"fmt"
	"io"
)

// maxMemoryBytes is the largest download that is not written to disk.
const maxMemoryBytes = 4 << 20

// download reads r to its end, and returns a copy in memory or in a nameless file.
func (f *File) download(r io.Reader) (io.ReadCloser, error) {
	head, err := io.ReadAll(io.LimitReader(r, maxMemoryBytes+1))
	if err != nil {
		return nil, err
	}
	if len(head) <= maxMemoryBytes {
		return io.NopCloser(bytes.NewReader(head)), nil
	}
	file, err := f.dir.temp()
	if err != nil {
		return nil, fmt.Errorf("make a file for a large batch: %w", err)
	}
	if _, err = io.Copy(file, io.MultiReader(bytes.NewReader(head), r)); err == nil {
		_, err = file.Seek(0, io.SeekStart)
	}
	if err != nil {
		_ = file.Close() // it has no name, and so is gone
		return nil, fmt.Errorf("download a large batch: %w", err)
	}
	return file, nil
}
