//go:build !linux

package soft

import "os"

func syncData(f *os.File) error { return f.Sync() }
