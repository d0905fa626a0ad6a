//go:build unix

package chaos

import (
	"context"
	"encoding/binary"
	"io"
	"net"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/twmb/franz-go/pkg/kbin"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// link is a proxy between one replica and the test's brokers, which can delay
// the requests by which the replica learns that it is out of the group.
type link struct {
	// address is the way to the first broker.
	address string
	// verdicts counts the offset commits that the group has accepted, or has
	// refused for their member id or generation.
	verdicts atomic.Int64

	t *testing.T
	// held is write-locked while group requests must wait.
	held    sync.RWMutex
	running sync.WaitGroup

	mu sync.Mutex
	// fronts has the link's address for each broker's.
	fronts map[string]*net.TCPAddr
}

func newLink(t *testing.T, broker string) *link {
	l := &link{t: t, fronts: map[string]*net.TCPAddr{}}
	l.address = l.front(broker).String()
	t.Cleanup(l.running.Wait)
	return l
}

func (l *link) holdGroupRequests() (release func()) {
	l.held.Lock()
	return l.held.Unlock
}

func (l *link) front(broker string) *net.TCPAddr {
	l.mu.Lock()
	defer l.mu.Unlock()
	if address := l.fronts[broker]; address != nil {
		return address
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		l.t.Errorf("link: %v", err)
		return &net.TCPAddr{}
	}
	context.AfterFunc(l.t.Context(), func() { listener.Close() })
	l.running.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			l.running.Go(func() { l.relay(client, broker) })
		}
	})
	l.fronts[broker] = listener.Addr().(*net.TCPAddr)
	return l.fronts[broker]
}

// relay passes on one request and its response at a time, as a broker handles
// them, until either side hangs up.
func (l *link) relay(client net.Conn, broker string) {
	defer client.Close()
	server, err := net.Dial("tcp", broker)
	if err != nil {
		return
	}
	defer server.Close()
	defer context.AfterFunc(l.t.Context(), func() { client.Close(); server.Close() })()
	for {
		request, err := readFrame(client)
		if err != nil {
			return
		}
		header := kbin.Reader{Src: request}
		key, version := kmsg.Key(header.Int16()), header.Int16()
		if key == kmsg.Heartbeat || key == kmsg.JoinGroup || key == kmsg.SyncGroup {
			l.held.RLock()
			l.held.RUnlock() //nolint:staticcheck // only the wait is wanted
		}
		if writeFrame(server, request) != nil {
			return
		}
		response, err := readFrame(server)
		if err != nil || writeFrame(client, l.inspect(key, version, response)) != nil {
			return
		}
	}
}

// inspect counts verdicts, and puts the link's addresses in place of brokers'.
func (l *link) inspect(key kmsg.Key, version int16, frame []byte) []byte {
	if key != kmsg.Metadata && key != kmsg.FindCoordinator && key != kmsg.TxnOffsetCommit {
		return frame
	}
	response := key.Response()
	response.SetVersion(version)
	body := kbin.Reader{Src: frame[4:]} // after the correlation id
	if response.IsFlexible() {
		kmsg.SkipTags(&body)
	}
	if err := response.ReadFrom(body.Src); err != nil {
		l.t.Errorf("link: %s: %v", key.Name(), err)
		return frame
	}
	switch r := response.(type) {
	case *kmsg.MetadataResponse:
		for i := range r.Brokers {
			l.redirect(&r.Brokers[i].Host, &r.Brokers[i].Port)
		}
	case *kmsg.FindCoordinatorResponse:
		l.redirect(&r.Host, &r.Port)
		for i := range r.Coordinators {
			l.redirect(&r.Coordinators[i].Host, &r.Coordinators[i].Port)
		}
	case *kmsg.TxnOffsetCommitResponse:
		switch r.Topics[0].Partitions[0].ErrorCode {
		case 0, kerr.UnknownMemberID.Code, kerr.IllegalGeneration.Code:
			l.verdicts.Add(1)
		}
		return frame
	}
	headerLen := len(frame) - len(body.Src)
	return response.AppendTo(frame[:headerLen:headerLen])
}

func (l *link) redirect(host *string, port *int32) {
	if *port > 0 {
		front := l.front(net.JoinHostPort(*host, strconv.Itoa(int(*port))))
		*host, *port = front.IP.String(), int32(front.Port)
	}
}

func readFrame(r io.Reader) ([]byte, error) {
	var size uint32
	if err := binary.Read(r, binary.BigEndian, &size); err != nil {
		return nil, err
	}
	frame := make([]byte, size)
	_, err := io.ReadFull(r, frame)
	return frame, err
}

func writeFrame(w io.Writer, frame []byte) error {
	_, err := w.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(frame))), frame...))
	return err
}
