package store

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"strconv"
	"syscall"
	"testing"

	"github.com/pawl-bft/pawl/internal/member/store/folder"
	"github.com/pawl-bft/pawl/internal/member/store/wal"
	"github.com/pawl-bft/pawl/internal/member/vfs"
	"github.com/pawl-bft/pawl/internal/testkit/require"
)

// A fault is what happens at a file call, and to the machine afterwards.
type fault struct {
	name   string
	strike func(*vfs.Mem, *rand.Rand) error
	// powerCut follows the next recovery, which must have synced all it kept.
	powerCut bool
}

var kill = fault{"kill", func(fs *vfs.Mem, _ *rand.Rand) error { fs.Kill(); return nil }, true}

var faults = []fault{
	{"power cut", func(fs *vfs.Mem, r *rand.Rand) error { fs.Crash(r); return nil }, false},
	kill,
	{"full disk", func(*vfs.Mem, *rand.Rand) error { return syscall.ENOSPC }, true},
}

// trial runs a member's life under faults at chosen file calls.
type trial struct {
	*member
	t     *testing.T
	mem   *vfs.Mem
	rand  *rand.Rand
	calls int
	step  int
	hook  vfs.Hook
	// observe, if set, sees each file call before any fault strikes it.
	observe func(vfs.Op)
}

func (r *trial) life() []func() error {
	return []func() error{
		func() error { return r.snapshot(2) },
		func() error { return r.snapshot(5) },
		r.hurtAndMend,
		func() error { return r.prune(2) },
		func() error { return r.snapshot(8) },
		func() error { return r.DropSnapshots(8) },
		r.reopen,
		func() error { return r.prune(5) },
		func() error { return r.receive(14) },
		func() error { return r.install(12, true) },
		func() error { return r.snapshot(14) },
		func() error { return r.install(30, false) },
		func() error { return r.snapshot(32) },
		func() error { return r.prune(32) },
		func() error { return r.Close() },
	}
}

// hurtAndMend damages a frame from before the recovery point, once, and mends it.
func (r *trial) hurtAndMend() error {
	if !r.everDamage {
		at := r.where(r.t, 2, 4)
		r.mem.SetHook(nil)
		flip(r.t, r.mem, at.File(), at.Offset()+wal.HeaderSize)
		r.mem.SetHook(r.hook)
		r.hurt, r.everDamage = new(frameAt(2, 4)), true
	}
	_, err := r.mendAll()
	if err == nil {
		r.hurt = nil
	}
	return err
}

// run lives the life to its end. It returns the number of faults that struck.
func (r *trial) run(schedule func(call int) *fault) (strikes int) {
	var struck *fault
	var struckOp vfs.Op
	r.hook = func(op vfs.Op, _ string) error {
		r.calls++
		if r.observe != nil {
			r.observe(op)
		}
		f := schedule(r.calls)
		if f == nil || struck != nil {
			return nil
		}
		struck, struckOp = f, op
		strikes++
		return f.strike(r.mem, r.rand)
	}
	r.mem.SetHook(r.hook)
	for cut := false; ; {
		err := r.recover()
		if err == nil && cut {
			r.mem.Crash(r.rand)
			err = r.recover()
		}
		for err == nil && r.step < len(r.life()) {
			err = r.life()[r.step]()
			if err == nil {
				r.step++
			}
		}
		if struck == nil {
			if err != nil {
				r.t.Fatalf("step %d, after %d faults: %v", r.step, strikes, err)
			}
			break
		}
		r.checkFailure(err, struck, struckOp)
		cut, struck = struck.powerCut, nil
		if !r.everDamage {
			mustBeClean(r.t, r.mem)
		}
	}
	r.mem.SetHook(nil)
	r.mem.Crash(r.rand)
	mustBeClean(r.t, r.mem)
	require.NoError(r.t, r.recover())
	if len(namesOf(r.t, r.mem, folder.Temp)) > 0 || r.firstIndex() != 32*perInstance {
		r.t.Fatalf("ended at index %d with %v", r.firstIndex(), namesOf(r.t, r.mem, ""))
	}
	return strikes
}

func (r *trial) checkFailure(err error, f *fault, op vfs.Op) {
	if err == nil {
		r.t.Fatalf("%s at a %s went unreported", f.name, op)
	}
	if isSync := op == vfs.OpSync || op == vfs.OpSyncDir; f.name == "full disk" &&
		(errors.Is(err, ErrSyncFailed) != isSync || errors.Is(err, ErrNoSpace) == isSync) {
		r.t.Fatalf("%s at a %s was reported as %v", f.name, op, err)
	}
	if r.Store == nil {
		return
	}
	if r.AppendCheckpoint(nil) == nil || r.Sync() == nil {
		r.t.Fatalf("the store took writes after %v", err)
	}
	require.NoError(r.t, r.Close())
}

func newTrial(t *testing.T, seed int) *trial {
	mem := vfs.NewMem()
	return &trial{member: newMember(mem), t: t, mem: mem, rand: rand.New(rand.NewPCG(uint64(seed), 0))}
}

func TestEachFileCallFailsInTurn(t *testing.T) {
	calm := newTrial(t, 0)
	calm.run(func(int) *fault { return nil })
	t.Logf("%d file calls", calm.calls)
	for _, f := range faults {
		for target := 1; target <= calm.calls; target++ {
			passed := t.Run(fmt.Sprint(f.name, " ", target), func(t *testing.T) {
				strikes := newTrial(t, target).run(func(call int) *fault {
					if call == target {
						return &f
					}
					return nil
				})
				if strikes != 1 {
					t.Fatalf("%d faults struck", strikes)
				}
			})
			if !passed {
				return
			}
		}
	}
}

// cutPowerOnCopies tries many outcomes of a power cut at this very moment.
func (r *trial) cutPowerOnCopies() {
	for range 30 {
		mem, c := r.mem.Clone(), *r.member
		mem.Crash(r.rand)
		c.fs, c.synced, c.options = mem, maps.Clone(c.synced), tinyOptions()
		if err := c.recover(); err != nil {
			r.t.Fatalf("power cut at call %d: %v", r.calls, err)
		}
	}
}

// Most changes of name are at risk just before a sync of the folder, and few
// combinations of them do harm. If the process is killed there instead, they are
// still at risk while the next one recovers.
func TestPowerCutsReorderChangesOfName(t *testing.T) {
	var syncs []int
	calm := newTrial(t, 0)
	calm.observe = func(op vfs.Op) {
		if op == vfs.OpSyncDir {
			syncs = append(syncs, calm.calls)
			calm.cutPowerOnCopies()
		}
	}
	calm.run(func(int) *fault { return nil })
	for _, target := range syncs {
		r, left := newTrial(t, target), 2
		r.observe = func(op vfs.Op) {
			if op == vfs.OpSyncDir && r.calls > target && left > 0 {
				left--
				r.cutPowerOnCopies()
			}
		}
		r.run(func(call int) *fault {
			if call == target {
				return &kill
			}
			return nil
		})
	}
}

// Faults come in bursts here, so that they strike recovery itself.
func TestRepeatedFaults(t *testing.T) {
	seeds := 150
	if n, err := strconv.Atoi(os.Getenv("PAWL_STORE_SEEDS")); err == nil {
		seeds = n
	}
	for seed := range seeds {
		passed := t.Run(strconv.Itoa(seed), func(t *testing.T) {
			r := newTrial(t, seed)
			next, left := 1+r.rand.IntN(100), 20
			r.run(func(call int) *fault {
				if call < next || left == 0 {
					return nil
				}
				next, left = call+1+r.rand.IntN([]int{12, 120}[r.rand.IntN(2)]), left-1
				return &faults[r.rand.IntN(len(faults))]
			})
		})
		if !passed {
			return
		}
	}
}
