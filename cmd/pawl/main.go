// Command pawl is Pawl's one program: a member, a client and their tools.
package main

import (
	"os"

	"github.com/pawl-bft/pawl/internal/cli"
)

func main() { os.Exit(cli.Main()) }
