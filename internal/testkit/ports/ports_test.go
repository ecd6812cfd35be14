package ports

import (
	"net"
	"testing"
)

func TestBlocksAreExclusive(t *testing.T) {
	// Among 30 of 200 blocks, picking at random would almost surely repeat one.
	held := map[int]bool{}
	for range 30 {
		block, err := Reserve()
		if err != nil {
			t.Fatal(err)
		}
		defer block.Release()
		if held[block.Base] {
			t.Fatalf("block %d was handed out twice", block.Base)
		}
		held[block.Base] = true
	}
}

func TestABlockWithATakenPortIsPassedOver(t *testing.T) {
	block, err := Reserve()
	if err != nil {
		t.Fatal(err)
	}
	defer block.Release()
	taken, err := net.ListenPacket("udp4", address(block.Base+7))
	if err != nil {
		t.Fatal(err)
	}
	defer taken.Close()
	if unused(block.Base) {
		t.Error("a taken port went unnoticed")
	}
}
