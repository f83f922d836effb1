package cli

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/cmd/telos/internal/exit"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// OpenOperand opens a file to read, or standard input for "-". size is 0 unless it is a regular file.
func OpenOperand(cmd *cobra.Command, name string) (file io.ReadCloser, size int64, err error) {
	if name == "-" {
		return io.NopCloser(cmd.InOrStdin()), 0, nil
	}
	info, err := os.Stat(name)
	switch {
	case err != nil:
		return nil, 0, fmt.Errorf("cannot read %s: %w", name, errors.Unwrap(err))
	case info.IsDir():
		return nil, 0, fmt.Errorf("%s is a folder; name a file", name)
	case info.Mode().IsRegular():
		size = info.Size()
	}
	file, err = os.Open(name)
	return file, size, err
}

// SaveOperand fills a file, or standard output for "-". Only its owner can read the file. It is written under
// another name and renamed once it is on disk, so that a failure leaves no half file and keeps an older one.
func SaveOperand(cmd *cobra.Command, name string, replace bool, fill func(io.Writer) error) error {
	if name == "-" {
		return fill(cmd.OutOrStdout())
	}
	if info, err := os.Lstat(name); err == nil && !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a plain file; name one, or - for standard output", name)
	} else if err == nil && !replace {
		return exit.Errorf(exit.Conflict, "%s exists; give --force to replace it", name)
	}
	file, err := os.CreateTemp(filepath.Dir(name), ".telos-*.part")
	if err != nil {
		return fmt.Errorf("cannot write %s: %w", name, errors.Unwrap(err))
	}
	defer os.Remove(file.Name())
	err = fill(file)
	if err == nil {
		err = file.Sync()
	}
	err = errors.Join(err, file.Close())
	if err != nil {
		return err
	}
	return os.Rename(file.Name(), name)
}

// Upload sends a file to a route that imports it.
func (a *API) Upload(cmd *cobra.Command, name, noun string, request restclient.Request) error {
	file, _, err := OpenOperand(cmd, name)
	if err != nil {
		return err
	}
	defer file.Close()
	request.Body = file
	result, done, err := a.Submit(cmd, request)
	if !done {
		return err
	}
	imported := *cmp.Or(result.Imported, new(0))
	return reportDone(cmd, result, "imported "+output.Counted(imported, noun))
}

// Download copies an answer, which is text, to w, and returns its header.
func (a *API) Download(cmd *cobra.Command, request restclient.Request, w io.Writer) (http.Header, error) {
	progress := output.StartProgress(cmd.ErrOrStderr(), "exporting", 0)
	defer progress.Stop()
	response, err := a.Open(cmd, request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	if output.IsTerminal(w) {
		progress.Stop()
		err = copyPrintable(w, bufio.NewReader(response.Body))
	} else {
		_, err = io.Copy(io.MultiWriter(w, progress), response.Body)
	}
	if err != nil {
		return nil, fmt.Errorf("the output is incomplete: %w", err)
	}
	return response.Header, nil
}

// copyPrintable goes line by line, since an export may be larger than memory.
func copyPrintable(w io.Writer, from *bufio.Reader) error {
	for {
		line, readErr := from.ReadString('\n')
		_, err := io.WriteString(w, output.Printable(strings.Replace(line, "\r\n", "\n", 1)))
		if errors.Is(readErr, io.EOF) {
			return err
		}
		if err != nil || readErr != nil {
			return cmp.Or(err, readErr)
		}
	}
}
