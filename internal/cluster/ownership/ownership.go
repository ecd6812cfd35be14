// Package ownership explains why a file could not be read or written: whose it is,
// and which command puts that right.
//
// The usual cause is a step that root has taken in a member's folder, such as a restore.
package ownership

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/pawl-bft/pawl/internal/format/shell"
)

// Explain adds the owner and the fix to an error that a file's permissions have caused.
// It returns any other as it is.
//
// private names files and folders that only this process uses. If the obstacle is in one,
// the advice covers them all, so that one command is enough. Any other obstacle may be
// rightly somebody else's, such as /etc, and the advice says so.
func Explain(err error, private ...string) error {
	path, denied := deniedPath(err)
	if !denied {
		return err
	}
	obstacle, info := findObstacle(path)
	if info == nil {
		return err
	}
	owner, self := int(info.Sys().(*syscall.Stat_t).Uid), os.Geteuid()
	facts := fmt.Sprintf("%s belongs to %s and has mode %04o, and this process runs as %s", shell.Word(obstacle), userName(owner), info.Mode().Perm(), userName(self))

	targets, isPrivate := fixTargets(obstacle, private)
	chown := fmt.Sprintf("as root run: chown -R %s %s", shell.Word(userName(self)), targets)
	var fix string
	switch {
	case owner == self && grantsOwner(info):
		return err // The mode is not to blame. A security module may be.
	case owner == self:
		fix = "run: chmod -R u+rwX " + targets
	case !isPrivate:
		fix = "give that user access or, only if it is meant for that user alone, " + chown
	default:
		fix = chown
	}
	if owner != self && owner != 0 {
		// The files are more likely right than the user.
		fix = "run it as " + userName(owner) + " instead, or else " + fix
	}
	return fmt.Errorf("%w\n%s; %s", err, facts, fix)
}

// deniedPath finds the path that was refused. For a rename it is the folder.
func deniedPath(err error) (string, bool) {
	if e, ok := errors.AsType[*fs.PathError](err); ok && errors.Is(e.Err, syscall.EACCES) {
		return e.Path, true
	}
	if e, ok := errors.AsType[*os.LinkError](err); ok && errors.Is(e.Err, syscall.EACCES) {
		return filepath.Dir(e.New), true
	}
	return "", false
}

// findObstacle returns the path itself if this process can see it, and otherwise the last
// folder on the way that it can see: one that it may not enter, or may not add to.
func findObstacle(path string) (string, fs.FileInfo) {
	path = absolute(path)
	for {
		info, err := os.Stat(path)
		switch {
		case err == nil && (info.IsDir() || info.Mode().IsRegular()):
			return path, info
		case err == nil, path == filepath.Dir(path):
			return "", nil // Devices and sockets are shared through groups.
		}
		path = filepath.Dir(path)
	}
}

func grantsOwner(info fs.FileInfo) bool {
	need := fs.FileMode(0o600)
	if info.IsDir() {
		need = 0o700
	}
	return info.Mode()&need == need
}

// fixTargets returns the operands of the command that removes the obstacle.
func fixTargets(obstacle string, private []string) (words string, isPrivate bool) {
	var targets []string
	for _, path := range private {
		if _, err := os.Stat(path); err != nil {
			continue
		}
		path = absolute(path)
		isPrivate = isPrivate || obstacle == path || strings.HasPrefix(obstacle, path+string(filepath.Separator))
		// chown -R would change only the link, and not what it leads to.
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
		}
		targets = append(targets, shell.Word(path))
	}
	if !isPrivate {
		return shell.Word(obstacle), false
	}
	return strings.Join(slices.Compact(targets), " "), true
}

func absolute(path string) string {
	if full, err := filepath.Abs(path); err == nil {
		return full
	}
	return path
}

func userName(id int) string {
	number := strconv.Itoa(id)
	if u, err := user.LookupId(number); err == nil {
		return u.Username
	}
	return number
}
