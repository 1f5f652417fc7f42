package s3store

import (
	"fmt"
	"strings"
	"testing"

	"github.com/walrust-go/walrust/internal/store/storetest"
	"github.com/walrust-go/walrust/test/s3test"
)

// gofakes3 keeps the headers that an object was created with.
func TestEncryptionAndClassReachEveryKindOfUpload(t *testing.T) {
	startFake(t).Setenv(t.Setenv)
	s := openSized(t, Config{KMSKeyID: "alias/db", StorageClass: "STANDARD_IA"}, smallSize)
	for _, size := range []int{1, smallSize.PartBytes + 1} {
		for suffix, class := range map[string]string{".ltx": "STANDARD_IA", ".json": ""} {
			put, streamed, content := fmt.Sprint("put", size, suffix), fmt.Sprint("streamed", size, suffix), storetest.Noise(1, size)
			storetest.Put(t, s, put, content, absent)
			must(t, s.PutStream(t.Context(), streamed, strings.NewReader(content), 0, ""))
			for _, key := range []string{put, streamed} {
				out, err := s.get(t.Context(), key, nil)
				must(t, err)
				must(t, out.Body.Close())
				if out.ServerSideEncryption != sseKMS || out.SSEKMSKeyId == nil || *out.SSEKMSKeyId != "alias/db" || string(out.StorageClass) != class {
					t.Errorf("%s: encryption %q, key %v, class %q", key, out.ServerSideEncryption, out.SSEKMSKeyId, out.StorageClass)
				}
			}
		}
	}
}

func TestRefusedParametersNeedAnOperator(t *testing.T) {
	proxy := startProxy(t, startFake(t))
	s := open(t, Config{SSE: sseKMS})
	for mention, fault := range map[string]s3test.Fault{
		"storage_class":       s3test.StatusCode(400, "InvalidStorageClass"),
		"sse_kms_key_id":      s3test.StatusCode(400, "KMS.NotFoundException"),
		"kms:GenerateDataKey": s3test.Status(403),
	} {
		rule := proxy.Add(s3test.Match{}, fault)
		expectSetup(t, tryPut(t, s, "k.ltx", "x", absent), mention)
		rule.Remove()
	}
}
