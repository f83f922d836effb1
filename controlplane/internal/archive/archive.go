package archive

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path/filepath"
	"strings"
	"time"
)

// markerFile holds an archive's id. With it, a file that is gone can be told from a disk that is not mounted.
const markerFile = "telos-archive"

// patience bounds each request.
const patience = 2 * time.Minute

// files is a place that holds files by name. A read returns fs.ErrNotExist, or less than was asked for at the end.
type files interface {
	put(ctx context.Context, name string, data []byte) error
	read(ctx context.Context, name string, offset, size int64) ([]byte, error)
	remove(ctx context.Context, name string) error
}

// Archive may be used concurrently.
type Archive struct {
	files files
	name  string
}

// Open returns the archive at a file:// or s3:// URL, or in a folder. It does not reach out to it.
func Open(where string) (*Archive, error) {
	if !strings.Contains(where, "://") {
		dir, err := filepath.Abs(where)
		return &Archive{folder(dir), dir}, err
	}
	u, err := url.Parse(where)
	switch {
	case err != nil || u.User != nil: // the parser's message may repeat a secret
		return nil, errors.New("give file:///folder or s3://bucket/prefix, " +
			"with any credentials in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
	case u.Scheme == "s3":
		b, err := openBucket(u)
		return &Archive{b, "s3://" + u.Host + u.Path}, err
	case u.Scheme != "file":
		return nil, fmt.Errorf("%s:// is not supported; give file:///folder or s3://bucket/prefix", u.Scheme)
	case u.Host != "" && u.Host != "localhost" || u.Path == "":
		return nil, fmt.Errorf("a folder takes three slashes and its whole path, as in file:///%s%s", u.Host, u.Path)
	}
	path := u.Path
	if filepath.VolumeName(path[1:]) != "" {
		path = path[1:]
	}
	return &Archive{folder(filepath.FromSlash(path)), "file://" + u.Path}, nil
}

// String names the archive, without any secret.
func (a *Archive) String() string { return a.name }

// ID returns what tells this archive from others, or "" if nothing was ever put here.
func (a *Archive) ID(ctx context.Context) (string, error) {
	const longest = 64
	id, err := a.Read(ctx, markerFile, 0, longest)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return strings.TrimSpace(string(id)), err
}

// Claim is ID, and gives a new archive one.
func (a *Archive) Claim(ctx context.Context) (string, error) {
	id, err := a.ID(ctx)
	if id != "" || err != nil {
		return id, err
	}
	id = rand.Text()
	return id, a.Put(ctx, markerFile, []byte(id+"\n"))
}

// Put stores a file, and returns once it has read it back unchanged. It is safe to repeat.
func (a *Archive) Put(ctx context.Context, name string, data []byte) error {
	upload, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	if err := a.files.put(upload, name, data); err != nil {
		return err
	}
	stored, err := a.Read(ctx, name, 0, int64(len(data))+1)
	if err == nil && !bytes.Equal(stored, data) {
		err = fmt.Errorf("%s came back otherwise than it was sent", name)
	}
	return err
}

// Read returns size bytes of a file, or fewer at its end, or fs.ErrNotExist.
func (a *Archive) Read(ctx context.Context, name string, offset, size int64) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return a.files.read(ctx, name, offset, size)
}

// Remove deletes a file, if it is there.
func (a *Archive) Remove(ctx context.Context, name string) error {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	return a.files.remove(ctx, name)
}
