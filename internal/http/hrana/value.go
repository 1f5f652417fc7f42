package hrana

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
)

// Value holds nil, an int64, a float64, a string or a []byte.
type Value struct{ V any }

// MarshalJSON implements json.Marshaler.
func (v Value) MarshalJSON() ([]byte, error) {
	switch x := v.V.(type) {
	case nil:
		return []byte(`{"type":"null"}`), nil
	case int64:
		return fmt.Appendf(nil, `{"type":"integer","value":"%d"}`, x), nil
	case float64:
		if math.IsNaN(x) {
			return Value{}.MarshalJSON() // as SQLite stores it
		}
		// JSON has no infinity, but parsers round 1e999 to it.
		number := strings.Replace(strings.TrimPrefix(strconv.FormatFloat(x, 'g', -1, 64), "+"), "Inf", "1e999", 1)
		return fmt.Appendf(nil, `{"type":"float","value":%s}`, number), nil
	case string:
		text, err := Marshal(x)
		return fmt.Appendf(nil, `{"type":"text","value":%s}`, text), err
	case []byte:
		return marshalBlob(base64.RawStdEncoding, x), nil // libSQL's Go client reads a padded one as NULL
	}
	return nil, fmt.Errorf("a %T is not a SQLite value", v.V)
}

func marshalBlob(encoding *base64.Encoding, blob []byte) []byte {
	return fmt.Appendf(nil, `{"type":"blob","base64":"%s"}`, encoding.EncodeToString(blob))
}

// UnmarshalJSON implements json.Unmarshaler.
func (v *Value) UnmarshalJSON(data []byte) (err error) {
	var wire struct {
		Type   string          `json:"type"`
		Value  json.RawMessage `json:"value"`
		Base64 *string         `json:"base64"`
	}
	if json.Unmarshal(data, &wire) != nil {
		return errors.New(`a value must be an object, such as {"type":"integer","value":"1"}`)
	}
	switch wire.Type {
	case "null":
		v.V = nil
	case "integer":
		v.V, err = strconv.ParseInt(strings.Trim(string(wire.Value), `"`), 10, 64)
	case "float":
		v.V, err = strconv.ParseFloat(string(wire.Value), 64)
		if errors.Is(err, strconv.ErrRange) { // 1e999 stands for infinity
			err = nil
		}
	case "text":
		var text *string
		if err := json.Unmarshal(wire.Value, &text); err != nil || text == nil {
			return errors.New(`a value of type text needs a string in "value"`)
		}
		v.V = *text
	case "blob":
		if wire.Base64 == nil {
			return errors.New(`a value of type blob needs a string in "base64"`)
		}
		// Clients differ on padding.
		v.V, err = base64.RawStdEncoding.DecodeString(strings.TrimRight(*wire.Base64, "="))
	default:
		return fmt.Errorf("unknown type of value %.40q: use null, integer, float, text or blob", wire.Type)
	}
	if err != nil {
		return fmt.Errorf("%.80s is not a valid %s", data, wire.Type)
	}
	return nil
}

// Arg is a Value in a request. Its blobs are padded, because the digest of a request
// that runs exactly once is stored, and must be the same in every release.
type Arg struct{ Value }

// MarshalJSON implements json.Marshaler.
func (a Arg) MarshalJSON() ([]byte, error) {
	if blob, ok := a.V.([]byte); ok {
		return marshalBlob(base64.StdEncoding, blob), nil
	}
	return a.Value.MarshalJSON()
}

// paddedBlob cannot match inside a JSON string, where quotes are escaped.
var paddedBlob = regexp.MustCompile(`("base64":"[^"=]*)=+"`)

// TrimPadding removes the base64 padding from the blobs in results. An earlier release padded
// them, and its results can still come from a leader or from a stored request.
func TrimPadding(results []Result) {
	for _, result := range results {
		if r := result.Response; r != nil && bytes.Contains(r.Result, []byte(`="}`)) {
			r.Result = paddedBlob.ReplaceAll(r.Result, []byte(`$1"`))
		}
	}
}
