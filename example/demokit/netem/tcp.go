package netem

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"
)

func (p *Proxy) serveTCP(ln net.Listener) {
	for {
		client, err := ln.Accept()
		if err != nil {
			return
		}
		p.wg.Go(func() { p.relayTCP(client.(*net.TCPConn)) })
	}
}

func (p *Proxy) relayTCP(client *net.TCPConn) {
	defer client.Close()
	ctx, abort := context.WithCancel(p.ctx)
	defer abort()

	// The kernel's handshake was free, so charge for it now.
	handshake := p.link.streamDelay(p.link.lost) + p.link.streamDelay(p.link.lost)
	if !sleepUntil(ctx, time.Now().Add(handshake)) {
		return
	}
	server, err := new(net.Dialer).DialContext(ctx, "tcp", p.target)
	if err != nil {
		return
	}
	defer server.Close()
	context.AfterFunc(ctx, func() {
		client.Close()
		server.Close()
	})

	var wg sync.WaitGroup
	for _, ends := range [][2]*net.TCPConn{{client, server.(*net.TCPConn)}, {server.(*net.TCPConn), client}} {
		queue := make(chan packet, queueLen)
		wg.Go(func() { p.readStream(ctx, ends[0], queue) })
		wg.Go(func() {
			if err := writeStream(ctx, ends[1], queue); err != nil {
				abort()
			}
		})
	}
	wg.Wait()
}

func (p *Proxy) readStream(ctx context.Context, src net.Conn, queue chan<- packet) {
	defer close(queue)
	buf := make([]byte, 32<<10)
	for {
		n, err := src.Read(buf)
		select {
		case queue <- packet{time.Now().Add(p.link.streamDelay(p.link.lost)), bytes.Clone(buf[:n])}:
		case <-ctx.Done():
			return
		}
		if err != nil {
			return
		}
	}
}

func writeStream(ctx context.Context, dst *net.TCPConn, queue <-chan packet) error {
	for pkt := range queue {
		if !sleepUntil(ctx, pkt.due) {
			return ctx.Err()
		}
		if _, err := dst.Write(pkt.data); err != nil {
			return err
		}
	}
	return dst.CloseWrite()
}
