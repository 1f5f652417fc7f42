package s3store

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/aws/aws-sdk-go-v2/service/s3/types"
)

// The values of Config.Dialect.
const (
	DialectS3     = "s3"
	DialectGoogle = "google"
)

const (
	sseS3  = "AES256"
	sseKMS = "aws:kms"
)

// instantClasses are the storage classes known to serve a GET at once. A name
// that is missing here may be a tape archive, which only a restore would reveal.
var instantClasses = []string{
	"STANDARD", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING", "GLACIER_IR",
	"REDUCED_REDUNDANCY", "EXPRESS_ONEZONE", "NEARLINE", "COLDLINE",
}

var kmsKeyPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9:/_.-]*$`)

// ParseDialect returns the canonical name of a dialect.
func ParseDialect(text string) (string, error) {
	return oneOf(text, "dialect must be", DialectS3, DialectGoogle)
}

// ParseSSE returns the canonical name of a kind of server-side encryption.
func ParseSSE(text string) (string, error) {
	return oneOf(text, "sse must be", sseS3, sseKMS, "aws:kms:dsse")
}

// ParseKMSKeyID accepts the id, the alias or the ARN of a key.
func ParseKMSKeyID(text string) (string, error) {
	if !kmsKeyPattern.MatchString(text) {
		return "", errors.New("sse_kms_key_id must be the id, alias or ARN of a KMS key")
	}
	return text, nil
}

// ParseStorageClass returns the canonical name of a class that can be read at once.
func ParseStorageClass(text string) (string, error) {
	return oneOf(strings.ReplaceAll(text, "-", "_"),
		"followers and restores cannot wait for an archive, so storage_class must be", instantClasses...)
}

func oneOf(text, complaint string, allowed ...string) (string, error) {
	i := slices.IndexFunc(allowed, func(name string) bool { return strings.EqualFold(name, text) })
	if i < 0 {
		return "", fmt.Errorf("%s one of %s", complaint, strings.Join(allowed, ", "))
	}
	return allowed[i], nil
}

// Validate refuses settings that contradict each other.
func (c Config) Validate() error {
	switch {
	case c.SSE == sseS3 && c.KMSKeyID != "":
		return errors.New("sse=AES256 uses no KMS key; set sse=aws:kms or remove sse_kms_key_id")
	case c.isGoogle() && (c.SSE != "" || c.KMSKeyID != ""):
		return errors.New("sse and sse_kms_key_id do not apply to Google Cloud Storage; set a default key on the bucket instead")
	}
	return nil
}

// attributes are what the request that creates an object says about its storage.
type attributes struct {
	sse      types.ServerSideEncryption
	kmsKeyID *string
	class    types.StorageClass
}

func attributesIn(cfg Config) attributes {
	a := attributes{sse: types.ServerSideEncryption(cfg.SSE), class: types.StorageClass(cfg.StorageClass)}
	if cfg.KMSKeyID != "" {
		a.sse, a.kmsKeyID = cmp.Or(a.sse, sseKMS), &cfg.KMSKeyID
	}
	return a
}

// of returns the attributes for key. Only LTX files get the storage class: the JSON objects
// are tiny and rewritten every few seconds, and colder classes bill a minimum size and age.
func (a attributes) of(key string) attributes {
	if !strings.HasSuffix(key, ".ltx") {
		a.class = ""
	}
	return a
}
