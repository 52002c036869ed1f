package node

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
)

// The first byte on a connection, after any TLS handshake, says what follows.
const (
	tagRaft = 1
	tagPeer = 2
)

const handshakeTimeout = 10 * time.Second

// A port carries both raft and forwarded requests on one TCP port, as Consul's
// does. So both are under the same TLS, and a node needs to know nothing about
// its leader but the raft address.
type port struct {
	raft, peer *lane

	listener  net.Listener
	advertise address
	tls       *tls.Config
	logger    hclog.Logger
	// close ends ctx, and with it the listener and every connection.
	ctx   context.Context
	close context.CancelFunc
}

func listen(conf Config) (*port, error) {
	ln, err := net.Listen("tcp", conf.RaftAddr)
	if err != nil {
		return nil, fmt.Errorf("raft address: %w", err)
	}
	p := &port{listener: ln, advertise: address(conf.Advertise), tls: conf.TLS, logger: conf.Logger}
	p.ctx, p.close = context.WithCancel(context.Background())
	p.raft, p.peer = p.newLane(tagRaft), p.newLane(tagPeer)
	context.AfterFunc(p.ctx, func() { ln.Close() })
	go p.serve()
	return p, nil
}

func (p *port) serve() {
	for {
		conn, err := p.listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil {
			p.logger.Error("cannot accept on the raft port", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		go func() {
			conn := p.adopt(conn)
			if err := p.route(conn); err != nil {
				conn.Close()
				// The plugin's probes send nothing, and may end in a reset or a time-out.
				if conn.heard.Load() && !errors.Is(err, io.EOF) && !errors.Is(err, net.ErrClosed) {
					p.logger.Warn("refused a connection to the raft port", "from", conn.RemoteAddr(), "error", err)
				}
			}
		}()
	}
}

func (p *port) route(conn net.Conn) error {
	if p.tls != nil {
		conn = tls.Server(conn, p.tls)
	}
	var tag [1]byte
	if err := conn.SetDeadline(time.Now().Add(handshakeTimeout)); err != nil {
		return err
	}
	if _, err := io.ReadFull(conn, tag[:]); err != nil {
		return err
	}
	if err := conn.SetDeadline(time.Time{}); err != nil {
		return err
	}
	switch tag[0] {
	case tagRaft:
		return p.raft.deliver(conn)
	case tagPeer:
		return p.peer.deliver(conn)
	default:
		return errors.New("unknown protocol: is it meant for the HTTP port, or is TLS on at one end only?")
	}
}

// adopt makes conn close with the port.
func (p *port) adopt(conn net.Conn) *adopted {
	return &adopted{Conn: conn, release: context.AfterFunc(p.ctx, func() { conn.Close() })}
}

type adopted struct {
	net.Conn
	release func() bool
	heard   atomic.Bool // whether any byte has arrived
}

// Read reports our own closing as the end of the stream, which is the only
// error that raft does not log.
func (c *adopted) Read(b []byte) (int, error) {
	n, err := c.Conn.Read(b)
	if n > 0 {
		c.heard.Store(true)
	}
	if errors.Is(err, net.ErrClosed) {
		err = io.EOF
	}
	return n, err
}

func (c *adopted) Close() error {
	c.release()
	return c.Conn.Close()
}

// A lane is the share of a port that has one tag. It is a raft.StreamLayer.
type lane struct {
	port     *port
	tag      byte
	accepted chan net.Conn
	ctx      context.Context
	cancel   context.CancelFunc
}

func (p *port) newLane(tag byte) *lane {
	l := &lane{port: p, tag: tag, accepted: make(chan net.Conn)}
	// Not the port's context: Accept must fail only after its caller's Close.
	l.ctx, l.cancel = context.WithCancel(context.Background())
	return l
}

func (l *lane) deliver(conn net.Conn) error {
	select {
	case l.accepted <- conn:
		return nil
	case <-l.ctx.Done():
	case <-l.port.ctx.Done():
	}
	return net.ErrClosed
}

func (l *lane) Accept() (net.Conn, error) {
	select {
	case conn := <-l.accepted:
		return conn, nil
	case <-l.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (l *lane) Close() error {
	l.cancel()
	return nil
}

func (l *lane) Addr() net.Addr { return l.port.advertise }

func (l *lane) Dial(target raft.ServerAddress, timeout time.Duration) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(l.port.ctx, timeout)
	defer cancel()
	return l.dial(ctx, string(target))
}

func (l *lane) dial(ctx context.Context, target string) (net.Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, handshakeTimeout)
	defer cancel()
	dial := new(net.Dialer).DialContext
	if l.port.tls != nil {
		dial = (&tls.Dialer{Config: l.port.tls}).DialContext
	}
	conn, err := dial(ctx, "tcp", target)
	if err != nil {
		return nil, err
	}
	if _, err := conn.Write([]byte{l.tag}); err != nil {
		conn.Close()
		return nil, err
	}
	return l.port.adopt(conn), nil
}

// An address is a net.Addr that may hold a host name.
type address string

func (address) Network() string  { return "tcp" }
func (a address) String() string { return string(a) }
