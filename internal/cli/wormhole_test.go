package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"

	"github.com/pawl-bft/pawl/internal/testkit/ports"
	"github.com/pawl-bft/pawl/internal/testkit/swtpm/swtpmtest"
)

func TestWormholeVectors(t *testing.T) { runWormholeScript(t, "vectors", nil) }

func TestWormholeAlone(t *testing.T) {
	runWormholeScript(t, "alone", []string{"TPM=" + swtpmtest.Start(t).Address()})
}

func TestWormholeAdvice(t *testing.T) {
	runWormholeScript(t, "advice", []string{"TPM=" + swtpmtest.Start(t).Address(), "OTHER=" + swtpmtest.Start(t).Address()})
}

func TestEnrol(t *testing.T) {
	block, err := ports.Reserve()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(block.Release)
	maker, makers := swtpmtest.NewMaker(t), filepath.Join(t.TempDir(), "makers.pem")
	variables := []string{"MAKERS=" + makers, "CERTIFIED1=" + maker.Start(t).Address(), "CERTIFIED2=" + maker.Start(t).Address()}
	for member := 1; member <= 3; member++ {
		variables = append(variables, fmt.Sprintf("PORT%d=%d", member, block.Base+member))
	}
	if err := os.WriteFile(makers, maker.Certificates(t), 0o600); err != nil {
		t.Fatal(err)
	}
	runWormholeScript(t, "enrol", variables)
}

func runWormholeScript(t *testing.T, name string, variables []string) {
	testscript.Run(t, testscript.Params{
		Files:               []string{filepath.Join("testdata", "wormhole", name+".txtar")},
		RequireExplicitExec: true,
		Setup: func(env *testscript.Env) error {
			env.Vars = append(env.Vars, variables...)
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits": scriptExits, "terminate": scriptTerminate, "setfrom": scriptSetFrom, "resave": scriptResave, "appears": scriptAppears,
			"advised": scriptAdvised, "bytes": scriptBytes, "replace": scriptReplace,
		},
	})
}

// appears FILE waits until the file exists.
func scriptAppears(ts *testscript.TestScript, _ bool, args []string) {
	poll, deadline := time.Tick(10*time.Millisecond), time.After(time.Minute)
	for {
		if _, err := os.Stat(ts.MkAbs(args[0])); err == nil {
			return
		}
		select {
		case <-poll:
		case <-deadline:
			ts.Fatalf("%s did not appear", args[0])
		}
	}
}
