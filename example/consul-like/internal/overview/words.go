package overview

import (
	"fmt"
	"strings"
	"time"
)

func list[S ~string](names []S) string {
	var text strings.Builder
	for i, name := range names {
		switch {
		case i == 0:
		case i == len(names)-1:
			text.WriteString(" and ")
		default:
			text.WriteString(", ")
		}
		text.WriteString(string(name))
	}
	return text.String()
}

// subject returns the names, and the verb that agrees with them.
func subject(names []string, singular, plural string) string {
	return list(names) + " " + agree(names, singular, plural)
}

func agree(names []string, singular, plural string) string {
	if len(names) == 1 {
		return singular
	}
	return plural
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}

func length(d time.Duration) string {
	switch d = max(d.Round(time.Millisecond), time.Millisecond); {
	case d < time.Second:
		return fmt.Sprintf("%d ms", d.Milliseconds())
	case d < time.Minute:
		return fmt.Sprintf("%.1f s", d.Seconds())
	case d < time.Hour:
		return fmt.Sprintf("%d min %d s", d/time.Minute, d%time.Minute/time.Second)
	}
	return fmt.Sprintf("%d h %d min", d/time.Hour, d%time.Hour/time.Minute)
}

// ago is coarse, so that a sentence does not change while it is read.
func ago(d time.Duration) string {
	switch {
	case d < time.Minute:
		return "in the last minute"
	case d < 2*time.Hour:
		return fmt.Sprintf("%d min ago", d.Round(time.Minute)/time.Minute)
	}
	return fmt.Sprintf("%d h ago", d.Round(time.Hour)/time.Hour)
}
