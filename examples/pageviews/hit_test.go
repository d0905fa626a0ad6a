package main

import (
	"strings"
	"testing"
)

func TestDecodeHit(t *testing.T) {
	for value, want := range map[string]string{
		`{"url":"/a?b=<c>&d"}`:                                             "/a?b=<c>&d",
		"\uFEFF {\"x\":{\"url\":1},\"url\":\"\"}\r\n":                      "",
		`{"url":"\/caf\u00e9 \"x\" \uFFFD"}`:                               "/café \"x\" \uFFFD",
		`{"url":"/a","URL":"/b","Url":3}`:                                  "/a",
		`::1 - - [17/May/2015:10:05:03 -0700] "GET /a%20b HTTP/1.1" 200 -`: "/a%20b",
	} {
		if got, err := decodeHit([]byte(value)); got.URL != want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", value, got.URL, err, want)
		}
	}
}

func TestDecodeHitRefuses(t *testing.T) {
	for value, want := range map[string]string{
		``:                       "not a JSON object",
		`null`:                   "not a JSON object",
		`["/a"]`:                 "not a JSON object",
		`{}`:                     `no string "url"`,
		`{"url":null}`:           `no string "url"`,
		`{"url":7}`:              `no string "url"`,
		`{"Url":"/a"}`:           `no string "url"`,
		`{"url":"/a"`:            "not one whole JSON object",
		`{"url":"/a"} {}`:        "not one whole JSON object",
		"{\"url\":\"/caf\xe9\"}": "not valid Unicode",
		`{"url":"/\ud800"}`:      "not valid Unicode",
		`::1 - - [17/May/2015:10:05:03 -0700] "-" 408 -`: "has no URL",
	} {
		if got, err := decodeHit([]byte(value)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %q, %v; want an error about %q", value, got.URL, err, want)
		}
	}
}
