package main

import (
	"bytes"
	"crypto/rand"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf16"
)

const (
	keyEnv        = "CONSUL_LIKE_ENCRYPT"
	tokenEnv      = "CONSUL_LIKE_TOKEN"
	maxSecretFile = 4096
)

// A secret comes from a flag or a file, or else from the environment.
type secret struct {
	name, env   string
	value, file string
}

func secretFlags(flags *flag.FlagSet, name, env, usage string) *secret {
	s := &secret{name: name, env: env}
	flags.StringVar(&s.value, name, "", usage+" (or $"+env+")")
	flags.StringVar(&s.file, name+"-file", "", "`file` that holds the value of -"+name)
	return s
}

// load returns the secret, or "" if none is given. Errors never quote it.
func (s *secret) load() (string, error) {
	source, text := "-"+s.name, s.value
	switch {
	case s.value != "" && s.file != "":
		return "", fmt.Errorf("give -%[1]s or -%[1]s-file, not both", s.name)
	case s.file != "":
		var err error
		source = fmt.Sprintf("-%s-file %q", s.name, s.file)
		if text, err = readText(s.file, maxSecretFile); err != nil {
			return "", fmt.Errorf("%s: %w", source, err)
		}
	case s.value == "":
		if source, text = "$"+s.env, os.Getenv(s.env); text == "" {
			return "", nil
		}
	}
	// Besides blanks: a byte-order mark, and DOS's end-of-file mark.
	text = strings.TrimFunc(text, func(r rune) bool { return unicode.IsSpace(r) || r == '\uFEFF' || r == '\x1a' })
	if text == "" {
		return "", fmt.Errorf("%s is empty", source)
	}
	if strings.ContainsFunc(text, func(r rune) bool { return r <= ' ' || r > '~' }) {
		return "", fmt.Errorf("%s must be one word of printable ASCII, on one line", source)
	}
	return text, nil
}

// readText reads a file of UTF-8, or of UTF-16 with a byte-order mark, as
// Windows PowerShell writes it. The text has no such mark.
func readText(path string, limit int) (string, error) {
	f, err := os.Open(path)
	if err != nil {
		return "", errors.Unwrap(err) // The caller names the file.
	}
	defer f.Close()
	data, err := io.ReadAll(io.LimitReader(f, int64(limit)+1))
	if err != nil {
		return "", err
	}
	if len(data) > limit {
		return "", fmt.Errorf("it is larger than %d bytes", limit)
	}
	for _, order := range []binary.ByteOrder{binary.LittleEndian, binary.BigEndian} {
		if len(data) >= 2 && len(data)%2 == 0 && order.Uint16(data) == '\uFEFF' {
			units := make([]uint16, len(data)/2)
			_, err := binary.Decode(data, order, units)
			return string(utf16.Decode(units[1:])), err
		}
	}
	if bytes.IndexByte(data, 0) >= 0 {
		return "", errors.New("it holds NUL bytes; save it as UTF-8")
	}
	return strings.TrimPrefix(string(data), "\uFEFF"), nil
}

func newKey() string {
	key := make([]byte, 32)
	_, _ = rand.Read(key) // It never fails.
	return base64.StdEncoding.EncodeToString(key)
}

func decodeKey(text string) ([]byte, error) {
	const cure = `make one with "consul-like keygen"`
	key, err := base64.StdEncoding.DecodeString(text)
	if err != nil {
		return nil, fmt.Errorf("the -encrypt key is not base64; %s", cure)
	}
	if len(key) < 16 || len(key) > 64 {
		return nil, fmt.Errorf("the -encrypt key has %d bytes and needs 16 to 64; %s", len(key), cure)
	}
	return key, nil
}
