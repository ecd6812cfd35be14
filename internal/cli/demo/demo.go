// Package demo shows a cluster at work. It checks each thing that it says.
package demo

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pawl-bft/pawl/client"
	"github.com/pawl-bft/pawl/internal/cluster/nodeconfig"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm"
)

const (
	members = 3
	// sleeper is stopped and brought back, and liar is convicted.
	sleeper, liar = 3, 2
	// burst is how many messages each client sends in a step.
	burst = 1000

	patience     = time.Minute
	pollInterval = 20 * time.Millisecond
)

var clientNames = []string{"red", "green", "blue"}

type demo struct {
	stage
	out io.Writer
	// abort ends the demo when nobody is reading.
	abort context.CancelCauseFunc
	// acknowledged holds what the clients were told stands at each index.
	acknowledged map[uint64]string
}

// Run plays the demo, and removes all that it made however it ends.
func Run(ctx context.Context, out io.Writer) (err error) {
	// These would point the demo's nodes at the files of a real one.
	for _, setting := range nodeconfig.Settings() {
		if err := os.Unsetenv(setting.Variable()); err != nil {
			return err
		}
	}
	ctx, abort := context.WithCancelCause(ctx)
	defer abort(nil)
	d := &demo{out: out, abort: abort, acknowledged: map[uint64]string{}}
	defer func() {
		if ctx.Err() != nil {
			err = context.Cause(ctx)
		}
		err = errors.Join(err, d.close())
		if err == nil {
			d.say("\nDone, and cleaned up. To keep a cluster, start with \"pawl init\".")
		}
	}()
	for i, step := range []struct {
		title string
		play  func(context.Context) error
	}{
		{"Start three members. Any one of them may fail or lie.", d.begin},
		{"Order messages from three clients at once.", d.orderAndShow},
		{fmt.Sprintf("Stop member %d, and go on.", sleeper), d.goOnWithout},
		{fmt.Sprintf("Bring member %d back, and compare the logs.", sleeper), d.bringBack},
		{fmt.Sprintf("Take over member %d's host, and lie with its key and wormhole.", liar), d.lie},
	} {
		if i > 0 {
			d.say("")
		}
		d.say("%d. %s", i+1, step.title)
		limited, cancel := context.WithTimeout(ctx, patience)
		err := step.play(limited)
		cancel()
		if err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) say(format string, args ...any) {
	if _, err := fmt.Fprintf(d.out, format+"\n", args...); err != nil {
		d.abort(err)
	}
}

func (d *demo) begin(ctx context.Context) error {
	withTPMs := swtpm.Installed()
	if withTPMs {
		d.say("   Each signs with its own TPM, emulated by swtpm.")
	} else {
		d.say("   Each signs with a soft wormhole, because swtpm is not installed.")
	}
	if err := d.build(ctx, withTPMs); err != nil {
		return err
	}
	return d.await(ctx, "the members to find each other", func(s client.Status) bool { return s.Spare() == 1 })
}

func (d *demo) orderAndShow(ctx context.Context) error {
	const shown = 2
	if _, err := d.order(ctx, shown); err != nil {
		return err
	}
	for index := range uint64(len(d.acknowledged)) {
		d.say("   index %d: %s", index, d.acknowledged[index])
	}
	return d.orderMore(ctx, "Ordered")
}

func (d *demo) goOnWithout(ctx context.Context) error {
	if err := d.stop(sleeper); err != nil {
		return err
	}
	return d.orderMore(ctx, "The other two ordered")
}

func (d *demo) bringBack(ctx context.Context) error {
	if err := d.start(ctx, sleeper); err != nil {
		return err
	}
	return d.compare(ctx, 1, 2, 3)
}

func (d *demo) lie(ctx context.Context) error {
	if err := d.stop(liar); err != nil {
		return err
	}
	in, err := takeOver(ctx, d.layout.NodeFile(liar))
	if err != nil {
		return err
	}
	d.undo = append(d.undo, in.wormhole.Close)
	var decided uint64
	for _, m := range d.clients[0].Status(ctx).Members {
		decided = max(decided, m.Instance)
	}
	if err := in.voteTwice(ctx, decided+1); err != nil {
		return err
	}
	d.say("   It wants to vote no to one peer and yes to the other, as its frame %d.", in.head.Position-1)
	d.say("   Refused: its wormhole certifies the first story, and not the second.")
	d.say("   So it sends its second vote as frame %d, where everyone sees both.", in.head.Position)
	stop, err := in.publish(ctx)
	if err != nil {
		return err
	}
	err = d.await(ctx, "the conviction", func(s client.Status) bool { return slices.Equal(s.Convicted(), []int{liar}) })
	err = errors.Join(err, stop())
	if err != nil {
		return err
	}
	d.say("   Convicted: members 1 and 3 refuse that frame, and keep it as evidence.")
	if err := d.orderMore(ctx, "They ordered"); err != nil {
		return err
	}
	return d.compare(ctx, 1, 3)
}

func (d *demo) orderMore(ctx context.Context, lead string) error {
	took, err := d.order(ctx, burst)
	if err == nil {
		d.say("   %s %d more in %d ms.", lead, burst*len(d.clients), took.Milliseconds())
	}
	return err
}

// order has every client submit n messages at once.
func (d *demo) order(ctx context.Context, n int) (time.Duration, error) {
	began, sent := time.Now(), len(d.acknowledged)/len(d.clients)
	message := func(c, i int) string { return fmt.Sprintf("message %d from %s", sent+i+1, clientNames[c]) }
	indexes := make([][]uint64, len(d.clients))
	var all errgroup.Group
	for c := range d.clients {
		all.Go(func() error {
			p := d.clients[c].Pipeline(ctx, func(first uint64, count int) {
				for i := range uint64(count) {
					indexes[c] = append(indexes[c], first+i)
				}
			})
			for i := range n {
				if err := p.Send([]byte(message(c, i))); err != nil {
					return cmp.Or(p.Close(), err)
				}
			}
			return p.Close()
		})
	}
	err := all.Wait()
	for c := range indexes {
		for i, index := range indexes[c] {
			if _, taken := d.acknowledged[index]; taken {
				return 0, fmt.Errorf("index %d was given twice", index)
			}
			d.acknowledged[index] = message(c, i)
		}
	}
	return time.Since(began), err
}

// compare reads each member's own copy, and holds it to what the clients were told.
func (d *demo) compare(ctx context.Context, numbers ...int) error {
	size := uint64(len(d.acknowledged))
	err := d.await(ctx, "the members to catch up", func(s client.Status) bool {
		return !slices.ContainsFunc(numbers, func(n int) bool { return s.Members[n-1].CosignedSize < size })
	})
	if err != nil {
		return err
	}
	for _, member := range numbers {
		sum, read := sha256.New(), uint64(0)
		for e, err := range d.clients[0].Read(ctx, client.ReadOptions{Member: member}) {
			if err != nil {
				return err
			}
			if want := d.acknowledged[e.Index]; string(e.Data) != want {
				return fmt.Errorf("member %d has %q at index %d, and not %q", member, e.Data, e.Index, want)
			}
			fmt.Fprintf(sum, "%s %q\n", e.Client, e.Data)
			read++
		}
		if read != size {
			return fmt.Errorf("member %d has %d entries, and not %d", member, read, size)
		}
		d.say("   member %d: %d entries, hash %.8x", member, read, sum.Sum(nil))
	}
	d.say("   The logs match, with every message at the index that its client was given.")
	return nil
}

func (d *demo) await(ctx context.Context, what string, done func(client.Status) bool) error {
	for poll := time.Tick(pollInterval); !done(d.clients[0].Status(ctx)); {
		select {
		case <-poll:
		case <-ctx.Done():
			return fmt.Errorf("gave up waiting for %s: %w", what, context.Cause(ctx))
		}
	}
	return nil
}
