package bookmark

import (
	"errors"
	"testing"
)

func TestParseIsTheInverseOfString(t *testing.T) {
	want := Bookmark{Database: 0xabc, Epoch: 2, Serial: 31, Batch: 16}
	if text := want.String(); text != "w1-abc-2-1f-10" {
		t.Fatalf("the text is %q", text)
	}
	if got, err := Parse(want.String()); got != want || err != nil {
		t.Errorf("parsed %+v, %v", got, err)
	}
}

func TestParseRefusesEveryOtherSpelling(t *testing.T) {
	for _, text := range []string{"", "w1-1-2-3", "w2-1-2-3-4", "w1-1-2-3-4x", "w1-01-2-3-4", "w1-A-2-3-4", " w1-1-2-3-4", "w1-100000000-2-3-4"} {
		if _, err := Parse(text); !errors.Is(err, ErrSyntax) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}
