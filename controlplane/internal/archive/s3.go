package archive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"os"
	"path"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

// bucket is an archive in S3, or in a store that speaks its protocol.
type bucket struct {
	client       minio.Core
	name, prefix string
}

func openBucket(u *url.URL) (*bucket, error) {
	options := u.Query()
	for name := range options {
		if name != "endpoint" && name != "region" {
			return nil, fmt.Errorf("an s3:// URL takes endpoint and region, and not %q", name)
		}
	}
	if u.Host == "" {
		return nil, errors.New("name the bucket, as in s3://bucket/prefix")
	}
	sources := []credentials.Provider{&credentials.EnvAWS{}, &credentials.FileAWSCredentials{}}
	address := cmp.Or(options.Get("endpoint"), os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
	if address == "" {
		// A machine's own role is for Amazon alone.
		address, sources = "https://s3.amazonaws.com", append(sources, &credentials.IAM{})
	}
	endpoint, err := url.Parse(address)
	if err != nil || endpoint.Host == "" || endpoint.Scheme != "http" && endpoint.Scheme != "https" {
		return nil, errors.New("the endpoint must be a URL such as https://s3.example:9000")
	}
	client, err := minio.New(endpoint.Host, &minio.Options{
		Creds: credentials.NewChainCredentials(sources), Secure: endpoint.Scheme == "https",
		Region:     cmp.Or(options.Get("region"), os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION")),
		MaxRetries: 3, // a search waits for these, and uploads are repeated anyway
	})
	return &bucket{minio.Core{Client: client}, u.Host, strings.Trim(u.Path, "/")}, err
}

func (b *bucket) put(ctx context.Context, name string, data []byte) error {
	// In one piece, so that a failed upload leaves nothing behind. Buckets with Object Lock demand the MD5.
	_, err := b.client.Client.PutObject(ctx, b.name, path.Join(b.prefix, name), bytes.NewReader(data), int64(len(data)),
		minio.PutObjectOptions{DisableMultipart: true, SendContentMd5: true, DisableContentSha256: true})
	return err
}

func (b *bucket) read(ctx context.Context, name string, offset, size int64) ([]byte, error) {
	var options minio.GetObjectOptions
	if err := options.SetRange(offset, offset+size-1); err != nil {
		return nil, err
	}
	body, _, _, err := b.client.GetObject(ctx, b.name, path.Join(b.prefix, name), options)
	switch refusal := minio.ToErrorResponse(err); {
	case refusal.Code == minio.NoSuchKey:
		return nil, fmt.Errorf("%s: %w", name, fs.ErrNotExist)
	case refusal.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		return nil, nil
	case err != nil:
		return nil, err
	}
	defer body.Close()
	data := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	_, err = data.ReadFrom(io.LimitReader(body, size))
	return data.Bytes(), err
}

func (b *bucket) remove(ctx context.Context, name string) error {
	return b.client.RemoveObject(ctx, b.name, path.Join(b.prefix, name), minio.RemoveObjectOptions{})
}
