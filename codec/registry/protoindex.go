package registry

import (
	"fmt"
	"regexp"
	"strings"
)

// maxMessageNesting bounds the length of a message index.
const maxMessageNesting = 100

// protoToken matches a comment, a string, a word or any other character.
var protoToken = regexp.MustCompile(`(?s)//[^\n]*|/\*.*?\*/|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[\w.]+|\S`)

// messageIndex finds a message, such as "Order.Item", in a .proto file. It
// returns the message's position among its siblings at each level. The
// registered file decides that, and may differ from the one compiled in.
func messageIndex(file, name string) ([]int, error) {
	var (
		path    = strings.Split(name, ".")
		index   []int     // of the enclosing messages, which match the start of path
		sibling int       // messages passed at this level
		skipped int       // depth within braces that are off the path
		last    [2]string // the two tokens before this one
	)
	for _, token := range protoToken.FindAllString(file, -1) {
		switch {
		case strings.HasPrefix(token, "//") || strings.HasPrefix(token, "/*"):
			continue
		case token == "{" && (skipped > 0 || last[0] != "message"):
			skipped++
		case token == "{" && last[1] != path[len(index)]:
			skipped++
			sibling++
		case token == "{":
			if index, sibling = append(index, sibling), 0; len(index) == len(path) {
				return index, nil
			}
		case token == "}" && skipped > 0:
			skipped--
		case token == "}":
			return nil, noMessage(name)
		}
		last = [2]string{last[1], token}
	}
	return nil, noMessage(name)
}

func noMessage(name string) error {
	return fmt.Errorf("the registered .proto file has no message %s: use a message type that it defines", name)
}
