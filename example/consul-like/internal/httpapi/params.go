package httpapi

import (
	"math/rand/v2"
	"net/http"
	"net/url"
	"strconv"
	"time"
)

const (
	defaultWait = 5 * time.Minute
	maxWait     = 10 * time.Minute
)

// params reads a query string. It keeps its first error, which fails the
// request before the operation runs.
type params struct {
	values url.Values
	err    error
}

// unsupported lists options that would change a request's meaning if they were
// ignored, with the one value that changes nothing.
var unsupported = []struct{ name, harmless string }{
	{"dc", "dc1"}, {"ns", "default"}, {"partition", "default"}, {"peer", ""}, {"filter", ""},
}

func parseParams(query string) (params, error) {
	values, err := url.ParseQuery(query)
	if err != nil {
		return params{}, errorf(http.StatusBadRequest, "Invalid query string: %v", err)
	}
	p := params{values: values}
	for _, u := range unsupported {
		if v := p.text(u.name); v != "" && v != u.harmless {
			p.fail("Option %s=%q is not supported", u.name, v)
		}
	}
	return p, p.err
}

func (p *params) fail(format string, args ...any) {
	if p.err == nil {
		p.err = errorf(http.StatusBadRequest, format, args...)
	}
}

func (p *params) has(name string) bool { return p.values.Has(name) }

func (p *params) text(name string) string {
	if len(p.values[name]) > 1 {
		p.fail("Option %s is given more than once", name)
	}
	return p.values.Get(name)
}

// on reads a switch, which is on when it has no value.
func (p *params) on(name string) bool {
	v := p.text(name)
	if v == "" {
		return p.has(name)
	}
	on, err := strconv.ParseBool(v)
	if err != nil {
		p.fail("Invalid %s %q: want no value, true or false", name, v)
	}
	return on
}

func (p *params) number(name string) uint64 {
	if !p.has(name) {
		return 0
	}
	n, err := strconv.ParseUint(p.text(name), 10, 64)
	if err != nil {
		p.fail("Invalid %s %q: want a whole number from 0 to 2^64-1", name, p.text(name))
	}
	return n
}

func (p *params) cas() *uint64 {
	if !p.has("cas") {
		return nil
	}
	n := p.number("cas")
	return &n
}

// stale reads the consistency mode, and reports whether any node may answer.
func (p *params) stale() bool {
	if p.on("consistent") && p.on("stale") {
		p.fail("Conflicting flags: stale and consistent")
	}
	return p.on("stale")
}

// blocking returns the index that the answer must exceed, and how long to wait
// for that. Both are 0 if the query does not block.
func (p *params) blocking() (index uint64, wait time.Duration) {
	if p.has("wait") {
		var err error
		if wait, err = time.ParseDuration(p.text("wait")); err != nil || wait < 0 {
			p.fail("Invalid wait %q: want a duration such as 10s", p.text("wait"))
		}
	}
	if index = p.number("index"); index == 0 {
		return 0, 0
	}
	if wait <= 0 {
		wait = defaultWait
	}
	wait = min(wait, maxWait)
	// The jitter keeps many watchers from coming back all at once.
	return index, wait + rand.N(wait/16+1)
}
