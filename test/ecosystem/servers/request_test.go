package servers

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/walrust-go/walrust/test/harness"
)

// askHTTP uses a connection of its own, so that any worker may answer.
func askHTTP(address, method string) (string, error) {
	request, err := http.NewRequest(method, "http://"+address, nil)
	if err != nil {
		return "", err
	}
	request.Close = true
	response, err := (&http.Client{Timeout: harness.Patience}).Do(request)
	if err != nil {
		return "", err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return string(body), err
}

// record is the header of a FastCGI record.
type record struct {
	Version, Type   uint8
	Request, Length uint16
	Padding, _      uint8
}

const beginRequest, endRequest, parameters, standardInput, standardOutput = 1, 3, 4, 5, 6

func askFastCGI(address, method string) (string, error) {
	conn, err := net.Dial("tcp", address)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	var request bytes.Buffer
	add := func(kind uint8, content string) {
		_ = binary.Write(&request, binary.BigEndian, record{Version: 1, Type: kind, Request: 1, Length: uint16(len(content))}) // a buffer takes all
		request.WriteString(content)
	}
	pair := func(name, value string) string {
		return string([]byte{byte(len(name)), byte(len(value))}) + name + value
	}
	const asResponder = "\x00\x01\x00\x00\x00\x00\x00\x00"
	add(beginRequest, asResponder)
	add(parameters, pair("REQUEST_METHOD", method)+pair("SCRIPT_FILENAME", "notes.php"))
	add(parameters, "")
	add(standardInput, "")
	if err := conn.SetDeadline(time.Now().Add(harness.Patience)); err != nil {
		return "", err
	}
	if _, err := request.WriteTo(conn); err != nil {
		return "", err
	}

	var output string
	for {
		var header record
		if err := binary.Read(conn, binary.BigEndian, &header); err != nil {
			return "", err
		}
		content := make([]byte, int(header.Length)+int(header.Padding))
		if _, err := io.ReadFull(conn, content); err != nil {
			return "", err
		}
		switch header.Type {
		case standardOutput:
			output += string(content[:header.Length])
		case endRequest:
			if _, body, ok := strings.Cut(output, "\r\n\r\n"); ok {
				return body, nil
			}
			return "", errors.New("the response has no body: " + output)
		}
	}
}
