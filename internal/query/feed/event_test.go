package feed

import (
	"strconv"
	"strings"
	"testing"
)

func FuzzParseAfter(f *testing.F) {
	for _, seed := range []string{"", " 7 ", "0", "-1", "0x10", "18446744073709551615"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		txid, err := ParseAfter(text)
		text = strings.TrimSpace(text)
		if (txid == Latest) != (text == "") {
			t.Fatalf("%q gave %d", text, txid)
		}
		if err == nil && text != "" && strings.TrimLeft(text, "0") != strings.TrimLeft(strconv.FormatUint(txid, 10), "0") {
			t.Fatalf("%q gave %d", text, txid)
		}
	})
}
