// Command importer submits one message, from a module other than Pawl's.
package main

import (
	"context"
	"fmt"
	"log"
	"os"

	"github.com/pawl-bft/pawl/client"
)

func main() {
	c, err := client.Open(os.Args[1], os.Args[2])
	if err != nil {
		log.Fatal(err)
	}
	defer c.Close()
	index, err := c.Submit(context.Background(), []byte("from another module"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("ordered at", index)
}
