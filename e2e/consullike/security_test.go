//go:build unix

package consullike

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/base64"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/consul/api"
)

func writeFile(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "file")
	check(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// An identity is a certificate for 127.0.0.1 and its key.
type identity struct {
	cert              *x509.Certificate
	key               ed25519.PrivateKey
	certFile, keyFile string
}

// issue makes an identity that ca signs, or a CA if ca is nil.
func issue(t *testing.T, ca *identity) *identity {
	public, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	id := &identity{key: private, cert: &x509.Certificate{
		Subject: pkix.Name{CommonName: rand.Text()}, NotAfter: time.Now().Add(time.Hour),
		IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: ca == nil, BasicConstraintsValid: true,
	}}
	if ca == nil {
		ca = id
	}
	certDER, err := x509.CreateCertificate(rand.Reader, id.cert, ca.cert, public, ca.key)
	check(t, err)
	id.cert, err = x509.ParseCertificate(certDER)
	check(t, err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(private)
	check(t, err)
	id.certFile = writeFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER})))
	id.keyFile = writeFile(t, string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER})))
	return id
}

func tlsFlags(ca, id *identity) []string {
	return []string{"-tls-ca", ca.certFile, "-tls-cert", id.certFile, "-tls-key", id.keyFile}
}

func TestTokenKeyAndTLS(t *testing.T) {
	t.Parallel()
	const token = "s3cret"
	keygen := run(t, nil, "keygen")
	keygen.wait()
	newKey := strings.TrimSuffix(keygen.Output(), "\n")
	if raw, err := base64.StdEncoding.DecodeString(newKey); err != nil || len(raw) != 32 {
		t.Fatalf("keygen printed %q", keygen.Output())
	}

	ca := issue(t, nil)
	var c cluster
	for name, flags := range map[string][]string{
		"flags":   {"-encrypt", newKey, "-token", token},
		"windows": {"-encrypt-file", writeFile(t, "\uFEFF"+newKey+" \r\n"), "-token-file", writeFile(t, "\uFEFF"+token+"\t\r\n\r\n")},
		"unix":    {"-encrypt-file", writeFile(t, newKey+"\n")},
	} {
		c = append(c, newAgent(t, name, token, append(flags, tlsFlags(ca, issue(t, ca))...)...))
	}
	_, followers := c.start().arm() // Only equal keys can arm.
	a := followers[0]
	a.put("k", "v")

	if r := a.do("GET", "/v1/kv/k?raw", "", "X-Consul-Token", "", "Authorization", "Bearer "+token); r.body != "v" {
		t.Errorf("with a Bearer token: %+v", r)
	}
	if _, err := newClient(t, a.http, "wrong").KV().Put(&api.KVPair{Key: "k"}, nil); code(err) != 403 {
		t.Errorf("with the wrong token: %v", err)
	}
	for _, path := range []string{"/v1/kv/k", "/v1/status/leader", "/v1/agent/metrics", "/v1/internal/cluster"} {
		if r := a.do("GET", path, "", "X-Consul-Token", ""); r.code != 403 {
			t.Errorf("%s with no token: %+v", path, r)
		}
	}
	newAgent(t, "guest", "wrong", "-join", a.http).start().wantRefusal("Permission denied")

	otherCA := issue(t, nil)
	newAgent(t, "guest", token, append(tlsFlags(ca, issue(t, otherCA)), "-bootstrap")...).start().wantRefusal("unknown authority")
	for name, flags := range map[string][]string{"plain": nil, "foreign": tlsFlags(otherCA, issue(t, otherCA))} {
		guest := newAgent(t, name, token, append(flags, "-join", a.http)...).start()
		guest.awaitOutput("The leader cannot reach")
		guest.Kill()
	}
	if conf, err := a.Operator().RaftGetConfiguration(nil); err != nil || len(conf.Servers) != 3 {
		t.Errorf("after the refused joins: %+v, %v", conf, err)
	}

	// In TLS 1.3 a client learns of its rejection with its first read.
	roots := x509.NewCertPool()
	roots.AddCert(ca.cert)
	conn, err := tls.Dial("tcp", a.raft, &tls.Config{RootCAs: roots})
	check(t, err)
	defer conn.Close()
	if _, err := conn.Read(make([]byte, 1)); err == nil || !strings.Contains(err.Error(), "certificate required") {
		t.Errorf("a client without a certificate got %v", err)
	}

	for _, a := range c {
		if strings.Contains(a.Output(), token) || strings.Contains(a.Output(), newKey) {
			t.Errorf("%s has logged a secret", a.name)
		}
	}
}
