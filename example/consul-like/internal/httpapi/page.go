package httpapi

import (
	"crypto/sha256"
	"embed"
	"encoding/base64"
	"io/fs"
	"net/http"
	"strings"
)

//go:embed ui
var ui embed.FS

// source joins files of the page.
func source(names ...string) string {
	var text strings.Builder
	for _, name := range names {
		part, err := fs.ReadFile(ui, "ui/"+name)
		if err != nil {
			panic(err)
		}
		text.Write(part)
	}
	// A browser hashes the text with LF, however it was checked out.
	return strings.ReplaceAll(text.String(), "\r\n", "\n")
}

// page is one document, whose policy lets only its own style and script run.
var page = func() reply {
	css, js := source("style.css"), source("dom.js", "login.js", "agents.js", "memory.js", "history.js", "nodes.js", "plots.js", "app.js")
	hash := func(text string) string {
		sum := sha256.Sum256([]byte(text))
		return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
	}
	html := strings.NewReplacer("<style></style>", "<style>"+css+"</style>", "<script></script>", "<script>"+js+"</script>").Replace(source("index.html"))
	return reply{http.StatusOK, http.Header{
		"Content-Type": {"text/html; charset=utf-8"},
		"Content-Security-Policy": {"default-src 'none'; style-src " + hash(css) + "; script-src " + hash(js) +
			"; connect-src 'self' http:; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"},
	}, []byte(html)}
}()

// servePage handles what a browser asks for without a token, and reports
// whether that was all there was to do.
func (s *Server) servePage(w http.ResponseWriter, r *http.Request) bool {
	switch path := r.URL.Path; {
	case path == "/ui/" && r.Method == http.MethodGet:
		page.send(w)
		return true
	case (path == "/" || path == "/ui") && r.Method == http.MethodGet:
		http.Redirect(w, r, "/ui/", http.StatusFound)
		return true
	case path == clusterPath && s.mayReadStatus(r.Header.Get("Origin")):
		w.Header().Set("Access-Control-Allow-Origin", r.Header.Get("Origin"))
		w.Header().Set("Access-Control-Allow-Headers", tokenHeader)
		w.Header().Set("Access-Control-Max-Age", "600")
		return r.Method == http.MethodOptions
	}
	return false
}
