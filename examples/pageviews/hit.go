package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"strings"

	"github.com/millrace/millrace/codec"
	"github.com/millrace/millrace/examples/internal/accesslog"
)

// hitCodec reads a JSON object or an access-log line, and writes JSON.
func hitCodec() codec.Codec[Hit] {
	return codec.New("hit", codec.JSON[Hit]().Append, decodeHit)
}

func decodeHit(data []byte) (Hit, error) {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF")))
	if bytes.HasPrefix(data, []byte("{")) {
		return decodeJSONHit(data)
	}
	entry, err := accesslog.Parse(string(data))
	if err != nil {
		return Hit{}, fmt.Errorf("not a JSON object, and %w", err)
	}
	url, err := entry.URL()
	return Hit{URL: url}, err
}

func decodeJSONHit(data []byte) (Hit, error) {
	var object struct {
		// encoding/json falls back on the first field that matches in any case.
		// This one keeps a member such as "URL" or "Url" from counting as "url".
		OtherCase json.RawMessage `json:"URL"`
		URL       json.RawMessage `json:"url"`
	}
	if err := json.Unmarshal(data, &object); err != nil {
		return Hit{}, fmt.Errorf("not one whole JSON object: %w", err)
	}
	var hit Hit
	if !bytes.HasPrefix(object.URL, []byte(`"`)) || json.Unmarshal(object.URL, &hit.URL) != nil {
		return Hit{}, errors.New(`the JSON object has no string "url"; expected: {"url":"/path"}`)
	}
	// encoding/json turns broken text into U+FFFD, which would merge different URLs.
	if replaced := strings.Count(hit.URL, "\uFFFD"); replaced > 0 {
		written := string(object.URL)
		if replaced > strings.Count(written, "\uFFFD")+strings.Count(strings.ToLower(written), `\ufffd`) {
			return Hit{}, fmt.Errorf("the URL %.60q is not valid Unicode: send it as UTF-8", strings.Trim(written, `"`))
		}
	}
	return hit, nil
}
