// Package setup makes a new cluster in one folder. It is what "pawl init" does.
package setup

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/pawl-bft/pawl/internal/cluster"
	"github.com/pawl-bft/pawl/internal/cluster/config"
	"github.com/pawl-bft/pawl/internal/cluster/feature"
	"github.com/pawl-bft/pawl/internal/cluster/wormholes"
)

// cleanupTimeout bounds the undoing of a failed Init, which must outlive the
// context whose end may have caused the failure.
const cleanupTimeout = 20 * time.Second

// Layout names the files of a cluster's folder.
type Layout struct {
	Dir string
}

// ClusterFile is the public description of the cluster.
func (l Layout) ClusterFile() string { return filepath.Join(l.Dir, "cluster.yaml") }

// ClientKey is the key that may write and read.
func (l Layout) ClientKey() string { return filepath.Join(l.Dir, "client.key") }

// AdminKey is the key that may change the membership.
func (l Layout) AdminKey() string { return filepath.Join(l.Dir, "admin.key") }

// NodeDir holds all that is private to a member.
func (l Layout) NodeDir(member int) string { return filepath.Join(l.Dir, fmt.Sprint("node", member)) }

// NodeFile is a member's settings.
func (l Layout) NodeFile(member int) string { return filepath.Join(l.NodeDir(member), "node.yaml") }

// NodeKey is a member's node key.
func (l Layout) NodeKey(member int) string { return filepath.Join(l.NodeDir(member), "node.key") }

// DataDir is a member's data folder, as its settings name it.
func (l Layout) DataDir(member int) string { return filepath.Join(l.NodeDir(member), "data") }

// WormholeDir is the private folder of a member's wormhole.
func (l Layout) WormholeDir(member int) string { return filepath.Join(l.NodeDir(member), "wormhole") }

// Init makes the keys, wormholes and files of a new cluster. The folder must be
// new or empty. If Init fails it leaves nothing behind, on disk or in a TPM.
func Init(ctx context.Context, o Options) (Layout, error) {
	plans, err := o.plan()
	if err != nil {
		return Layout{}, err
	}
	b := builder{Layout: Layout{Dir: o.Dir}, options: o}
	if err := b.build(ctx, plans); err != nil {
		return Layout{}, errors.Join(err, b.undo(ctx))
	}
	return b.Layout, nil
}

// builder remembers exactly what it has made, so that undo touches nothing else,
// not even the work of another Init in the same folder.
type builder struct {
	Layout

	options   Options
	folders   []string // empty again once the paths are gone
	paths     []string
	wormholes []wormholes.Settings
}

func (b *builder) build(ctx context.Context, plans []memberPlan) error {
	if entries, err := os.ReadDir(b.Dir); len(entries) > 0 {
		return fmt.Errorf("%s already exists and is not empty; name a new folder, because init never overwrites keys or data", b.Dir)
	} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%w; name a new folder", err)
	}
	founding, err := feature.ForNewCluster(b.options.Features)
	if err != nil {
		return err
	}
	if err := b.makeFolders(filepath.Clean(b.Dir)); err != nil {
		return err
	}
	client, err := b.makeKey(b.ClientKey())
	if err != nil {
		return err
	}
	admin, err := b.makeKey(b.AdminKey())
	if err != nil {
		return err
	}
	description := cluster.Cluster{
		Seed:             feature.NewSeed(founding),
		Writers:          including(client, b.options.Writers),
		Readers:          including(client, b.options.Readers),
		Admins:           cluster.Admins{Keys: []ed25519.PublicKey{admin}, Threshold: 1},
		SnapshotInterval: b.options.SnapshotInterval,
		Restored:         b.options.Restored,
	}
	for _, plan := range plans {
		member, err := b.makeMember(ctx, plan)
		if err != nil {
			return fmt.Errorf("member %d: %w", plan.number, err)
		}
		description.Members = append(description.Members, member)
	}
	c, err := cluster.New(description)
	if err != nil {
		return err
	}
	// Last, so that a cluster file always stands for a whole cluster.
	return config.CreateFile(b.ClusterFile(), c.Encode(), 0o644)
}

func (b *builder) makeFolders(dir string) error {
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := b.makeFolders(filepath.Dir(dir)); err != nil {
		return err
	}
	if err := os.Mkdir(dir, 0o755); err != nil {
		return err
	}
	b.folders = append(b.folders, dir)
	return config.SyncDir(filepath.Dir(dir))
}

func (b *builder) makeKey(path string) (ed25519.PublicKey, error) {
	key := cluster.NewKey()
	if err := cluster.SaveKey(path, key); err != nil {
		return nil, err
	}
	b.paths = append(b.paths, path)
	return cluster.PublicKey(key), nil
}

func (b *builder) makeMember(ctx context.Context, plan memberPlan) (cluster.Member, error) {
	if err := ctx.Err(); err != nil {
		return cluster.Member{}, err
	}
	if err := os.Mkdir(b.NodeDir(plan.number), 0o700); err != nil {
		return cluster.Member{}, err
	}
	b.paths = append(b.paths, b.NodeDir(plan.number))
	key, err := b.makeKey(b.NodeKey(plan.number))
	if err != nil {
		return cluster.Member{}, err
	}
	plan.wormhole.Dir = b.WormholeDir(plan.number)
	identity, err := wormholes.Provision(ctx, plan.wormhole, cmp.Or(b.options.Journal, wormholes.JournalAuto))
	if err != nil {
		return cluster.Member{}, err
	}
	b.wormholes = append(b.wormholes, plan.wormhole)
	if err := config.CreateFile(b.NodeFile(plan.number), b.options.nodeFile(plan), 0o644); err != nil {
		return cluster.Member{}, err
	}
	return cluster.NewMember(plan.number, key, plan.addresses, identity)
}

func (b *builder) undo(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), cleanupTimeout)
	defer cancel()
	var errs []error
	for _, settings := range b.wormholes {
		if err := wormholes.Remove(ctx, settings); err != nil {
			errs = append(errs, fmt.Errorf("an unused wormhole is left in %s: %w", settings.Address, err))
		}
	}
	for _, path := range b.paths {
		errs = append(errs, os.RemoveAll(path))
	}
	for _, dir := range slices.Backward(b.folders) {
		errs = append(errs, os.Remove(dir))
	}
	return errors.Join(errs...)
}

func including(key ed25519.PublicKey, others cluster.Access) cluster.Access {
	if others.All() {
		return others
	}
	return cluster.Only(append(others.Keys(), key)...)
}
