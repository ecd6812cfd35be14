// Command profiled is pawl under the profiler. It writes $PROFILE.cpu.prof and
// $PROFILE.heap.prof when the command ends.
package main

import (
	"cmp"
	"errors"
	"log"
	"os"
	"runtime/pprof"

	"github.com/pawl-bft/pawl/internal/cli"
)

func main() {
	prefix := cmp.Or(os.Getenv("PROFILE"), "pawl")
	cpu, cpuErr := os.Create(prefix + ".cpu.prof")
	heap, heapErr := os.Create(prefix + ".heap.prof")
	if err := errors.Join(cpuErr, heapErr); err != nil {
		log.Fatal(err)
	}
	if err := pprof.StartCPUProfile(cpu); err != nil {
		log.Fatal(err)
	}
	status := cli.Main()
	pprof.StopCPUProfile()
	if err := errors.Join(pprof.WriteHeapProfile(heap), cpu.Close(), heap.Close()); err != nil {
		log.Fatal(err)
	}
	os.Exit(status)
}
