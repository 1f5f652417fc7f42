package volume

import (
	"errors"
	"os"
	"path/filepath"
	"reflect"
	"testing"

	"github.com/walrust-go/walrust/election"
	"github.com/walrust-go/walrust/internal/node/local"
)

func TestCopyOfANodeKeepsItsEpochAndOwnsNoSession(t *testing.T) {
	dir, copied := t.TempDir(), filepath.Join(t.TempDir(), "copy")
	memory := election.Memory{Epoch: 9, Sessions: []string{"a", "b"}}
	if err := errors.Join(os.WriteFile(local.NodeControlPath(dir), nil, 0o600), SaveClaims(dir, memory), os.CopyFS(copied, os.DirFS(dir))); err != nil {
		t.Fatal(err)
	}
	if got, _ := LoadClaims(dir); !reflect.DeepEqual(got, memory) {
		t.Errorf("the node recalls %+v", got)
	}
	if got, _ := LoadClaims(copied); !reflect.DeepEqual(got, election.Memory{Epoch: 9}) {
		t.Errorf("its copy recalls %+v", got)
	}
}
