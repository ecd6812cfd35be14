// Command node is the same program as cmd/pawl, which `go install` gives the right
// name.
package main

import (
	"os"

	"github.com/pawl-bft/pawl/internal/cli"
)

func main() { os.Exit(cli.Main()) }
