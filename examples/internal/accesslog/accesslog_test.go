package accesslog

import (
	"strings"
	"testing"
)

const head = `192.0.2.1 - - [17/May/2015:10:05:03 +0000] `

func TestParse(t *testing.T) {
	got, err := Parse(`2001:db8::1 - a user [17/May/2015:12:05:03 +0200] "GET /a HTTP/1.1" 404 512 "-" "cut off ` + "\xff\r\n")
	if err != nil {
		t.Fatal(err)
	}
	if got.Client != "2001:db8::1" || got.Time.UnixMilli() != 1431857103000 || got.Status != 404 || got.Bytes != 512 {
		t.Errorf("parsed %+v", got)
	}
	if got, err := Parse(head + `"-" 408 -`); err != nil || got.Bytes != 0 {
		t.Errorf(`size "-" gave %+v, %v`, got, err)
	}
}

func TestURLIsKeptAsWritten(t *testing.T) {
	for request, want := range map[string]string{
		`GET /a?b=1&c=<%20> HTTP/1.1`: `/a?b=1&c=<%20>`,
		`GET /say\" 200 1 \" HTTP/2`:  `/say\" 200 1 \"`,
		`GET /raw"quote" HTTP/1.0`:    `/raw"quote"`,
		`GET /\xe4\\`:                 `/\xe4\\`,
		`GET /a b HTTP/1.1`:           `/a b`,
		`GET /café HTTP/1.1`:          `/café`,
		`OPTIONS * HTTP/1.1`:          `*`,
		`-`:                           ``,
		`GET HTTP/1.1`:                ``,
		"GET /caf\xe9 HTTP/1.1":       ``,
	} {
		entry, err := Parse(head + `"` + request + `" 200 1 "http://example.com/" "agent"`)
		if err != nil {
			t.Errorf("%s: %v", request, err)
		}
		if got, err := entry.URL(); got != want || (err != nil) != (want == "") {
			t.Errorf("%s: got %q, %v; want %q", request, got, err, want)
		}
	}
}

func TestParseSaysWhatIsWrong(t *testing.T) {
	for line, want := range map[string]string{
		"":                     "no [time]",
		"hello":                "no [time]",
		head + `"GET /a`:       "no closing quote",
		head + `"GET /a" OK 1`: "bad status",
		head + `"GET /a" 200`:  "bad size",
		head + `"GET /a" 200 9223372036854775808`:           "bad size",
		`a - - [31/Feb/2015:10:05:03 +0000] "GET /a" 200 1`: "bad time",
		`a - - [17/May/2015:10:05:03] "GET /a" 200 1`:       "bad time",
	} {
		if _, err := Parse(line); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", line, err, want)
		}
	}
}

func FuzzCodecRoundTrip(f *testing.F) {
	f.Add(head + `"GET /a\"b HTTP/1.1" 200 - "-" "agent"`)
	f.Fuzz(func(t *testing.T, line string) {
		entry, err := Parse(line)
		if err != nil {
			return
		}
		written, _ := Codec().Append(nil, entry)
		again, err := Codec().Decode(written)
		if err != nil || again.Client != entry.Client || !again.Time.Equal(entry.Time.Truncate(1e9)) ||
			again.Request != entry.Request || again.Status != entry.Status || again.Bytes != entry.Bytes {
			t.Errorf("%+v came back as %+v, %v", entry, again, err)
		}
	})
}
