package monitor

import (
	"cmp"
	"fmt"
	"net/http"
	"runtime"
	"runtime/pprof"
	"strconv"
	"time"
)

// These handlers stand in for net/http/pprof, whose import alone would publish
// profiles on the default mux of every program that embeds a node.

const maxProfileSeconds = 300

func profile(w http.ResponseWriter, r *http.Request) {
	p := pprof.Lookup(r.PathValue("name"))
	if p == nil {
		answer(w, http.StatusNotFound, "no such profile; try profile, heap, allocs or goroutine")
		return
	}
	if p.Name() == "heap" {
		// The profile describes the heap as the last collection left it.
		runtime.GC()
	}
	debug, _ := strconv.Atoi(r.FormValue("debug")) // Without it the profile is binary.
	_ = p.WriteTo(w, debug)
}

func profileCPU(w http.ResponseWriter, r *http.Request) {
	seconds, err := strconv.Atoi(cmp.Or(r.FormValue("seconds"), "30"))
	if err != nil || seconds < 1 || seconds > maxProfileSeconds {
		answer(w, http.StatusBadRequest, fmt.Sprint("seconds must be a whole number from 1 to ", maxProfileSeconds))
		return
	}
	length := time.Duration(seconds) * time.Second
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(length + requestTimeout))
	if err := pprof.StartCPUProfile(w); err != nil {
		answer(w, http.StatusConflict, "a CPU profile is under way; wait for it to end")
		return
	}
	defer pprof.StopCPUProfile()
	select {
	case <-time.After(length):
	case <-r.Context().Done():
	}
}
