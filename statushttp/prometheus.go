package statushttp

import (
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	dynatune "github.com/raftdynatune/raft-dynatune"
)

// An exposition is a sink that holds one scrape. Prometheus wants each name's lines together, so it is kept by name.
type exposition map[string][]byte

func (e exposition) SetGauge(key []string, value float32, labels []dynatune.Label) {
	e.add("gauge", key, strconv.FormatFloat(float64(value), 'f', -1, 32), labels)
}

// SetCounter is called in place of IncrCounter, whose float32 would round a total.
func (e exposition) SetCounter(key []string, total uint64, labels []dynatune.Label) {
	e.add("counter", key, strconv.FormatUint(total, 10), labels)
}

func (e exposition) IncrCounter(key []string, total float32, labels []dynatune.Label) {
	e.SetCounter(key, uint64(total), labels)
}

func (e exposition) add(kind string, key []string, value string, labels []dynatune.Label) {
	name := identifier(strings.Join(key, "_"))
	if e[name] == nil {
		e[name] = fmt.Appendf(nil, "# HELP %[1]s %[2]s\n# TYPE %[1]s %[3]s\n", name, Help(name), kind)
	}
	e[name] = fmt.Appendf(e[name], "%s%s %s\n", name, render(labels), value)
}

func (e exposition) text() (text []byte) {
	for _, name := range slices.Sorted(maps.Keys(e)) {
		text = append(text, e[name]...)
	}
	return text
}

var escape = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "\n", `\n`)

// render writes labels so that no name or value of the host's can spoil the page. The plugin's own labels
// come last and keep their names. One of the host's that would clash is prefixed, as Prometheus itself would do.
func render(labels []dynatune.Label) string {
	if len(labels) == 0 {
		return ""
	}
	pairs, taken := make([]string, len(labels)), make(map[string]bool)
	for i, label := range slices.Backward(labels) {
		name := identifier(label.Name)
		for taken[name] || strings.HasPrefix(name, "__") {
			name = "exported_" + name
		}
		taken[name], pairs[i] = true, name+`="`+escape.Replace(validText(label.Value))+`"`
	}
	return "{" + strings.Join(pairs, ",") + "}"
}

// validText spells out a value that is not UTF-8. Replacing its bad bytes could make two servers' IDs the same.
func validText(s string) string {
	if !utf8.ValidString(s) {
		return strconv.QuoteToASCII(s)
	}
	return s
}

func identifier(s string) string {
	s = strings.Map(func(r rune) rune {
		if r >= 'a' && r <= 'z' || r >= 'A' && r <= 'Z' || r >= '0' && r <= '9' {
			return r
		}
		return '_'
	}, s)
	if s == "" || s[0] <= '9' {
		return "_" + s
	}
	return s
}
