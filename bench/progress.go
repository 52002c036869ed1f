package main

import (
	"fmt"
	"io"
	"os"
	"time"
)

// A progress shows how far one experiment is. On a terminal it keeps to one
// line; into a file it writes a line now and then.
type progress struct {
	out      io.Writer
	terminal bool
	name     string
	began    time.Time
	shown    time.Time
}

func newProgress(out io.Writer, name string) *progress {
	p := &progress{out: out, name: name, began: time.Now()}
	if file, ok := out.(*os.File); ok {
		info, err := file.Stat()
		p.terminal = err == nil && info.Mode()&os.ModeCharDevice != 0
	}
	p.show("started", false)
	return p
}

func (p *progress) elapsed() time.Duration { return time.Since(p.began) }

func (p *progress) update(done, total int) {
	if p.terminal || time.Since(p.shown) > 15*time.Second {
		p.show(fmt.Sprintf("%d of %d", done, total), false)
	}
}

func (p *progress) warn(text string) { p.show(text, true) }

func (p *progress) finish(err error) {
	if err != nil {
		p.show("failed", true)
	} else {
		p.show("done", true)
	}
}

func (p *progress) show(text string, keep bool) {
	p.shown = time.Now()
	start, end := "", "\n"
	if p.terminal {
		if start = "\r\x1b[K"; !keep {
			end = ""
		}
	}
	fmt.Fprintf(p.out, "%s%-14s %6v  %s%s", start, p.name, p.elapsed().Round(time.Second), text, end)
}
