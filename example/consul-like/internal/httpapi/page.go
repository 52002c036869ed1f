package httpapi

import (
	"crypto/sha256"
	_ "embed" // For the page's three parts.
	"encoding/base64"
	"net/http"
	"strings"
)

var (
	//go:embed ui/index.html
	pageHTML string
	//go:embed ui/style.css
	pageCSS string
	//go:embed ui/app.js
	pageJS string
)

// page is one document, whose policy lets only its own style and script run.
var page = func() reply {
	// A browser hashes the text with LF, however it was checked out.
	css, js := strings.ReplaceAll(pageCSS, "\r\n", "\n"), strings.ReplaceAll(pageJS, "\r\n", "\n")
	hash := func(text string) string {
		sum := sha256.Sum256([]byte(text))
		return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
	}
	html := strings.NewReplacer("<style></style>", "<style>"+css+"</style>", "<script></script>", "<script>"+js+"</script>").Replace(pageHTML)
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
