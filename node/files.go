package node

import (
	"os"
	"path/filepath"
)

// syncFiles makes the member's settings and keys durable.
//
// Pawl syncs what it writes itself, but an operator copies the cluster file, and restores
// keys, with tools that do not. The member would run from the page cache, and find its
// keys empty after a power cut. Errors are ignored: a file on a read-only mount, or one
// that comes through a pipe, cannot be synced and is good all the same.
func (id identity) syncFiles() {
	s := id.settings
	paths := []string{s.File, s.ClusterFile, s.KeyFile, s.Wormhole.OwnerPasswordFile, s.Wormhole.EndorsementPasswordFile}
	entries, _ := os.ReadDir(s.Wormhole.Dir)
	for _, entry := range entries {
		paths = append(paths, filepath.Join(s.Wormhole.Dir, entry.Name()))
	}
	folders := map[string]bool{}
	for _, path := range paths {
		info, err := os.Stat(path)
		if err != nil || !info.Mode().IsRegular() {
			continue
		}
		syncPath(path)
		// A restore also makes the folder that holds the file.
		folders[filepath.Dir(path)] = true
		folders[filepath.Join(filepath.Dir(path), "..")] = true
	}
	for folder := range folders {
		syncPath(folder)
	}
}

func syncPath(path string) {
	f, err := os.Open(path)
	if err != nil {
		return
	}
	_ = f.Sync()
	_ = f.Close()
}
