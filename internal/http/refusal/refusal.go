// Package refusal holds the errors of walrust's HTTP interfaces: a code, its HTTP status and a
// message. The servers write them, and the client and forwarding nodes read them.
package refusal

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
)

// The codes of errors that are not SQLite's own. docs/serve.md defines them.
const (
	BadRequest          = "BAD_REQUEST"
	Unauthorized        = "UNAUTHORIZED"
	Forbidden           = "FORBIDDEN"
	NotFound            = "NOT_FOUND"
	StreamExpired       = "STREAM_EXPIRED"
	SequenceReused      = "SEQUENCE_REUSED"
	BodyTooLarge        = "BODY_TOO_LARGE"
	NotLeader           = "NOT_LEADER"
	TooManyTransactions = "TOO_MANY_TRANSACTIONS"
	Unavailable         = "UNAVAILABLE"
	OutcomeUnknown      = "OUTCOME_UNKNOWN"
	Internal            = "INTERNAL"

	BadArguments    = "ARGS_INVALID"
	NoStatement     = "SQL_NO_STATEMENT"
	ManyStatements  = "SQL_MANY_STATEMENTS"
	ResultTooLarge  = "RESULT_TOO_LARGE"
	QueryTimeout    = "QUERY_TIMEOUT"
	TransactionLost = "TRANSACTION_LOST"
)

var statuses = map[string]int{
	BadRequest:          http.StatusBadRequest,
	StreamExpired:       http.StatusBadRequest,
	Unauthorized:        http.StatusUnauthorized,
	Forbidden:           http.StatusForbidden,
	NotFound:            http.StatusNotFound,
	SequenceReused:      http.StatusConflict,
	BodyTooLarge:        http.StatusRequestEntityTooLarge,
	NotLeader:           http.StatusMisdirectedRequest,
	TooManyTransactions: http.StatusTooManyRequests,
	OutcomeUnknown:      http.StatusBadGateway,
	Unavailable:         http.StatusServiceUnavailable,
}

// Error is the failure of a statement, or of a whole HTTP request.
type Error struct {
	Message string `json:"message"`
	Code    string `json:"code"`
}

func (e *Error) Error() string { return e.Message }

// Errorf makes an Error.
func Errorf(code, format string, args ...any) *Error {
	return &Error{Code: code, Message: fmt.Sprintf(format, args...)}
}

// Code returns the code of the Error in err, or "".
func Code(err error) string {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Code
	}
	return ""
}

// Status returns the HTTP status of a code, or 0.
func Status(code string) int { return statuses[code] }

// TryAgain reports whether err says that nothing ran, and that a later attempt
// or another node may do better.
func TryAgain(err error) bool { return Code(err) == NotLeader || Code(err) == Unavailable }

// WriteError answers an HTTP request with err.
func WriteError(w http.ResponseWriter, err error) {
	e, ok := errors.AsType[*Error](err)
	if !ok {
		e = Errorf(Internal, "%v", err)
	}
	status, ok := statuses[e.Code]
	if !ok {
		status = http.StatusInternalServerError
	}
	// libSQL's clients read the body only under exactly this type.
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	body := struct {
		*Error
		// Text is all that libSQL's Go client shows.
		Text string `json:"error"`
	}{e, e.Code + ": " + e.Message}
	_ = json.NewEncoder(w).Encode(body) // fails only if the caller has gone
}
