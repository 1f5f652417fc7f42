package hrana

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"

	"github.com/walrust-go/walrust/internal/http/refusal"
)

const (
	maxErrorBytes = 64 << 10
	maxReplyBytes = 1 << 30
)

// ReadReply decodes and closes the response to a pipeline of count requests. If the server
// refused the pipeline, the error is a *refusal.Error. After any other error the outcome is
// unknown.
func ReadReply(response *http.Response, count int) (reply Reply, err error) {
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		var e refusal.Error
		if json.NewDecoder(io.LimitReader(response.Body, maxErrorBytes)).Decode(&e) == nil && refusal.Status(e.Code) == response.StatusCode {
			return reply, &e
		}
		return reply, fmt.Errorf("the answer was %s %s", response.Status, e.Message)
	}
	body, err := io.ReadAll(io.LimitReader(response.Body, maxReplyBytes))
	if err == nil {
		err = json.Unmarshal(body, &reply)
	}
	if err != nil {
		return reply, fmt.Errorf("read the answer: %w", err)
	}
	if len(reply.Results) != count {
		return reply, fmt.Errorf("the answer has %d results for %d requests", len(reply.Results), count)
	}
	for _, result := range reply.Results {
		if (result.Response == nil) == (result.Error == nil) {
			return reply, errors.New("the answer has a result that is neither a response nor an error")
		}
	}
	return reply, nil
}
