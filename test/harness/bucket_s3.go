package harness

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"strings"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/s3"

	"github.com/walrust-go/walrust/test/s3test"
)

type s3Objects struct{ client *s3.Client }

func newS3Objects(endpoint string) s3Objects {
	return s3Objects{s3.New(s3.Options{
		BaseEndpoint: &endpoint,
		UsePathStyle: true,
		Region:       s3test.Region,
		Credentials:  credentials.NewStaticCredentialsProvider(s3test.AccessKey, s3test.SecretKey, ""),
		HTTPClient:   &http.Client{Timeout: Patience, Transport: &http.Transport{DisableKeepAlives: true}},
	})}
}

func fullKey(key string) *string { return aws.String(prefix + "/" + key) }

func (o s3Objects) keys() ([]string, error) {
	var keys []string
	pages := s3.NewListObjectsV2Paginator(o.client,
		&s3.ListObjectsV2Input{Bucket: aws.String(s3test.Bucket), Prefix: fullKey("")})
	for pages.HasMorePages() {
		page, err := pages.NextPage(context.Background())
		if err != nil {
			return nil, err
		}
		for _, object := range page.Contents {
			keys = append(keys, strings.TrimPrefix(*object.Key, *fullKey("")))
		}
	}
	return keys, nil
}

func (o s3Objects) get(key string) ([]byte, error) {
	object, err := o.client.GetObject(context.Background(),
		&s3.GetObjectInput{Bucket: aws.String(s3test.Bucket), Key: fullKey(key)})
	if err != nil {
		return nil, err
	}
	defer object.Body.Close()
	return io.ReadAll(object.Body)
}

func (o s3Objects) put(key string, data []byte) error {
	_, err := o.client.PutObject(context.Background(),
		&s3.PutObjectInput{Bucket: aws.String(s3test.Bucket), Key: fullKey(key), Body: bytes.NewReader(data)})
	return err
}

func (o s3Objects) remove(key string) error {
	_, err := o.client.DeleteObject(context.Background(),
		&s3.DeleteObjectInput{Bucket: aws.String(s3test.Bucket), Key: fullKey(key)})
	return err
}
