//go:build unix

package vaultlike

import (
	"context"
	"encoding/json"
	"errors"
	"time"

	"github.com/hashicorp/raft"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/status"
)

// A connection is closed if it is silent for pingAfter, and then for pingTimeout.
// They are the least that gRPC allows, and its default.
const pingAfter, pingTimeout = 10 * time.Second, 20 * time.Second

// refused is the status of a request that raft did not start on.
const refused = codes.FailedPrecondition

// A forwarder has a connection to each server, which gRPC opens at its first use.
type forwarder map[raft.ServerID]*grpc.ClientConn

func newForwarder(servers map[raft.ServerID]addresses) (forwarder, error) {
	f := forwarder{}
	for id, server := range servers {
		conn, err := grpc.NewClient(server.Cluster,
			grpc.WithTransportCredentials(insecure.NewCredentials()),
			grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingAfter, Timeout: pingTimeout}))
		if err != nil {
			return nil, err
		}
		f[id] = conn
	}
	return f, nil
}

func (f forwarder) call(ctx context.Context, to raft.ServerID, req request) (value string, err error) {
	err = f[to].Invoke(ctx, "/vaultlike/Forward", req, &value, grpc.ForceCodec(jsonCodec{}))
	// An error loses its identity on the wire, and WithLeader must know a refusal to repeat it.
	if status.Code(err) == refused {
		return "", raft.ErrNotLeader
	}
	return value, err
}

func newForwardServer(serve func(context.Context, request) (string, error)) *grpc.Server {
	forward := func(_ any, ctx context.Context, decode func(any) error, _ grpc.UnaryServerInterceptor) (any, error) {
		var req request
		if err := decode(&req); err != nil {
			return nil, err
		}
		value, err := serve(ctx, req)
		if errors.Is(err, raft.ErrNotLeader) || errors.Is(err, raft.ErrLeadershipTransferInProgress) {
			err = status.Error(refused, err.Error())
		}
		return value, err
	}
	server := grpc.NewServer(grpc.ForceServerCodec(jsonCodec{}))
	server.RegisterService(&grpc.ServiceDesc{ServiceName: "vaultlike", Methods: []grpc.MethodDesc{{MethodName: "Forward", Handler: forward}}}, nil)
	return server
}

// jsonCodec saves generating code for one method.
type jsonCodec struct{}

func (jsonCodec) Name() string                       { return "json" }
func (jsonCodec) Marshal(v any) ([]byte, error)      { return json.Marshal(v) }
func (jsonCodec) Unmarshal(data []byte, v any) error { return json.Unmarshal(data, v) }
