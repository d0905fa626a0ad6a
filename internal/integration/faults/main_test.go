package faults

import (
	"flag"
	"log"
	"testing"
)

// TestMain runs more tests at once than there are cores, as they mostly wait.
// A -parallel flag still decides.
func TestMain(m *testing.M) {
	if err := flag.Set("test.parallel", "8"); err != nil {
		log.Fatal(err)
	}
	m.Run()
}
