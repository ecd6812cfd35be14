// Command node is Pawl's one program: a member, a client and their tools. It is
// installed as pawl.
package main

import (
	"os"

	"github.com/pawl-bft/pawl/internal/cli"
)

func main() { os.Exit(cli.Main()) }
