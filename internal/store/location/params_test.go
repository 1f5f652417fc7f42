package location

import (
	"strings"
	"testing"

	"github.com/walrust-go/walrust/internal/store/s3store"
)

func TestParams(t *testing.T) {
	const arn = "arn:aws:kms:eu-west-1:111122223333:key/1234-abcd"
	got := parse(t, "s3://b/p?SSE=AWS:KMS&sse-kms-key-id="+arn+"&storage_class=standard-ia&dialect=S3", "", "")
	want := s3store.Config{Bucket: "b", Prefix: "p", Dialect: "s3", SSE: "aws:kms", KMSKeyID: arn, StorageClass: "STANDARD_IA"}
	if got.s3 != want || got.String() != "s3://b/p" {
		t.Errorf("got %+v, shown as %s", got.s3, got)
	}
}

func TestBadParams(t *testing.T) {
	for query, mention := range map[string]string{
		"storage_class=GLACIER":             "archive",
		"storage_class=deep_archive":        "archive",
		"sse=hunter2":                       "AES256",
		"sse_kms_key_id=a%0Ahunter2":        "KMS key",
		"sse=aes256&sse_kms_key_id=alias/k": "no KMS key",
		"sse_kms_key_id=alias/k&sse=aes256": "no KMS key",
		"sse=aes256&sse=aws:kms":            "twice",
		"sse=aes256&dialect=google":         "default key",
		"dialect=azure":                     "google",
	} {
		_, err := Parse("s3://b/p?"+query, "", "")
		if err == nil || !strings.Contains(err.Error(), mention) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", query, err)
		}
	}
}

func TestWith(t *testing.T) {
	plain, encrypted, dir := parse(t, "s3://b", "", ""), parse(t, "s3://b?sse=AES256", "", ""), parse(t, "/r", "", "")
	var refused Location
	for _, c := range []struct {
		from              Location
		value             string
		with, withDefault Location
	}{
		{plain, "aes256", encrypted, encrypted},
		{plain, "rot13", refused, refused},
		{encrypted, "", encrypted, encrypted},
		{encrypted, "aes256", encrypted, encrypted},
		{encrypted, "aws:kms", refused, encrypted},
		{dir, "", dir, dir},
		{dir, "aes256", refused, dir},
	} {
		if got, err := c.from.With("sse", c.value); got != c.with || (err != nil) != (got == refused) {
			t.Errorf("%#v with %q: %#v, %v", c.from, c.value, got, err)
		}
		if got, err := c.from.WithDefault("sse", c.value); got != c.withDefault || (err != nil) != (got == refused) {
			t.Errorf("%#v with the default %q: %#v, %v", c.from, c.value, got, err)
		}
	}
}
