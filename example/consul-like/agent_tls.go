package main

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"strings"
)

const maxPEMFile = 1 << 20

// readPEM drops the indentation that pasted text often has, which hides a block
// from package pem.
func readPEM(flag, path string) ([]byte, error) {
	text, err := readText(path, maxPEMFile)
	if err != nil {
		return nil, fmt.Errorf("%s %q: %w", flag, path, err)
	}
	var pem []byte
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\n' || r == '\r' }) {
		pem = append(pem, strings.TrimSpace(line)+"\n"...)
	}
	return pem, nil
}

// loadTLS returns a configuration in which both ends prove who they are.
func loadTLS(caFile, certFile, keyFile, advertise string) (*tls.Config, error) {
	if caFile == "" && certFile == "" && keyFile == "" {
		return nil, nil
	}
	if caFile == "" || certFile == "" || keyFile == "" {
		return nil, errors.New("TLS needs all of -tls-ca, -tls-cert and -tls-key")
	}
	ca, caErr := readPEM("-tls-ca", caFile)
	cert, certErr := readPEM("-tls-cert", certFile)
	key, keyErr := readPEM("-tls-key", keyFile)
	if err := cmp.Or(caErr, certErr, keyErr); err != nil {
		return nil, err
	}
	roots := x509.NewCertPool()
	if !roots.AppendCertsFromPEM(ca) {
		return nil, fmt.Errorf("-tls-ca %q holds no PEM certificate", caFile)
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, fmt.Errorf("-tls-cert and -tls-key: %w", err)
	}

	// Say now what the other nodes would say at every handshake.
	check := x509.VerifyOptions{DNSName: host(advertise), Roots: roots, Intermediates: x509.NewCertPool()}
	for _, der := range pair.Certificate[1:] {
		if link, err := x509.ParseCertificate(der); err == nil {
			check.Intermediates.AddCert(link)
		}
	}
	for _, usage := range []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		check.KeyUsages = []x509.ExtKeyUsage{usage}
		if _, err := pair.Leaf.Verify(check); err != nil {
			return nil, fmt.Errorf("-tls-cert must be valid for %s, as a server and as a client: %w", host(advertise), err)
		}
	}
	return &tls.Config{
		MinVersion:   tls.VersionTLS13,
		Certificates: []tls.Certificate{pair},
		RootCAs:      roots,
		ClientCAs:    roots,
		ClientAuth:   tls.RequireAndVerifyClientCert,
	}, nil
}
