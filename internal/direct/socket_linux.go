//go:build amd64 || arm64

package direct

import (
	"encoding/binary"
	"net"
	"net/netip"
	"strconv"
	"syscall"
	"unsafe"
)

// A Socket reads and writes a UDP socket without allocating. One goroutine at a time
// may read, and one may write.
type Socket struct {
	raw     syscall.RawConn
	in, out call
	// Bound once, since a method value allocates.
	receive func(fd uintptr) bool
	send    func(fd uintptr)
}

// A call holds the arguments and results of one direction's system call.
type call struct {
	buf   []byte
	addr  syscall.RawSockaddrInet6 // or the shorter form for IPv4
	size  uint32                   // of addr
	n     uintptr
	errno syscall.Errno
}

func (c *call) v4() *syscall.RawSockaddrInet4 {
	return (*syscall.RawSockaddrInet4)(unsafe.Pointer(&c.addr))
}

// port returns the bytes of the port, which both forms keep in the same place.
func (c *call) port() []byte { return (*[2]byte)(unsafe.Pointer(&c.addr.Port))[:] }

// NewSocket returns a Socket that works until conn is closed, or nil if it cannot.
func NewSocket(conn *net.UDPConn) *Socket {
	raw, err := conn.SyscallConn()
	if err != nil {
		return nil
	}
	s := &Socket{raw: raw}
	s.receive, s.send = s.in.recvfrom, s.out.sendto
	return s
}

// Read waits for a datagram, and cuts it to the length of buf. A zone is given as its number.
func (s *Socket) Read(buf []byte) (int, netip.AddrPort, error) {
	c := &s.in
	c.buf = buf
	if err := s.raw.Read(s.receive); err != nil {
		return 0, netip.AddrPort{}, err
	}
	if c.errno != 0 {
		return 0, netip.AddrPort{}, c.errno
	}
	ip := netip.AddrFrom4(c.v4().Addr)
	if c.addr.Family == syscall.AF_INET6 {
		ip = netip.AddrFrom16(c.addr.Addr).Unmap()
	}
	if c.addr.Family == syscall.AF_INET6 && c.addr.Scope_id != 0 {
		ip = ip.WithZone(strconv.Itoa(int(c.addr.Scope_id)))
	}
	return int(c.n), netip.AddrPortFrom(ip, binary.BigEndian.Uint16(c.port())), nil
}

// recvfrom reports false if there is nothing to read yet.
func (c *call) recvfrom(fd uintptr) bool {
	c.size = syscall.SizeofSockaddrInet6
	c.n, _, c.errno = syscall.RawSyscall6(syscall.SYS_RECVFROM, fd, uintptr(unsafe.Pointer(unsafe.SliceData(c.buf))), uintptr(len(c.buf)),
		syscall.MSG_DONTWAIT, uintptr(unsafe.Pointer(&c.addr)), uintptr(unsafe.Pointer(&c.size)))
	return c.errno != syscall.EAGAIN
}

// Write never waits: it fails if the socket's buffer is full. It ignores the address's zone.
func (s *Socket) Write(datagram []byte, to netip.AddrPort) error {
	c, ip := &s.out, to.Addr().Unmap()
	c.buf = datagram
	if ip.Is4() { // which Linux takes on a dual-stack socket too
		*c.v4() = syscall.RawSockaddrInet4{Family: syscall.AF_INET, Addr: ip.As4()}
		c.size = syscall.SizeofSockaddrInet4
	} else {
		c.addr = syscall.RawSockaddrInet6{Family: syscall.AF_INET6, Addr: ip.As16()}
		c.size = syscall.SizeofSockaddrInet6
	}
	binary.BigEndian.PutUint16(c.port(), to.Port())
	if err := s.raw.Control(s.send); err != nil || c.errno == 0 {
		return err
	}
	return c.errno
}

func (c *call) sendto(fd uintptr) {
	c.n, _, c.errno = syscall.RawSyscall6(syscall.SYS_SENDTO, fd, uintptr(unsafe.Pointer(unsafe.SliceData(c.buf))), uintptr(len(c.buf)),
		syscall.MSG_DONTWAIT, uintptr(unsafe.Pointer(&c.addr)), uintptr(c.size))
}
