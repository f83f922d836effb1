package regopolicy

import (
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"
	"unicode"

	"github.com/telos-mqtt/telos/policies/plaintext"
)

// Limits on the source of a policy.
const (
	maxFiles       = 256
	maxSourceBytes = 4 << 20 // all files together
	maxNameBytes   = 255
)

// ReadFS returns the .rego files in and below a folder by their path, as UTF-8.
// It skips hidden files and folders, such as .git and the copies that
// Kubernetes keeps in a mounted ConfigMap.
func ReadFS(fsys fs.FS) (map[string]string, error) {
	modules := map[string]string{}
	err := fs.WalkDir(fsys, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		hidden := name != "." && strings.HasPrefix(entry.Name(), ".")
		switch {
		case hidden && entry.IsDir():
			return fs.SkipDir
		case hidden || entry.IsDir() || !isRego(name):
			return nil
		}
		modules[name], err = readModule(fsys, name)
		if err != nil {
			return err
		}
		if problems := checkSize(modules); problems != nil {
			return &CompileError{problems}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	if len(modules) == 0 {
		return nil, &CompileError{[]Problem{{Message: "the folder holds no .rego file"}}}
	}
	return modules, nil
}

// ReadFile returns a policy of one file, as ReadFS does for a folder.
func ReadFile(fsys fs.FS, name string) (map[string]string, error) {
	if err := CheckName(name); err != nil {
		return nil, err
	}
	source, err := readModule(fsys, name)
	return map[string]string{name: source}, err
}

func readModule(fsys fs.FS, name string) (string, error) {
	// Opening a named pipe would block for good.
	if info, err := fs.Stat(fsys, name); err == nil && !info.Mode().IsRegular() {
		return "", &CompileError{[]Problem{{File: name, Message: "this is not a regular file"}}}
	}
	file, err := fsys.Open(name)
	if err != nil {
		return "", err
	}
	defer file.Close()
	// UTF-32 takes four bytes for one; checkSize refuses whatever is cut off here.
	data, err := io.ReadAll(io.LimitReader(file, 4*maxSourceBytes+8))
	if err != nil {
		return "", err
	}
	source, err := plaintext.Decode(data)
	if err != nil {
		return "", &CompileError{[]Problem{{File: name, Message: err.Error()}}}
	}
	return source, nil
}

func isRego(name string) bool { return strings.EqualFold(path.Ext(name), ".rego") }

func checkSize(modules map[string]string) []Problem {
	size := 0
	for _, source := range modules {
		size += len(source)
	}
	switch {
	case len(modules) > maxFiles:
		return []Problem{{Message: fmt.Sprintf("the policy has more than the limit of %d files", maxFiles)}}
	case size > maxSourceBytes:
		return []Problem{{Message: fmt.Sprintf("the policy is larger than the limit of %d MiB", maxSourceBytes>>20)}}
	}
	return nil
}

// decodeModules checks names and sizes, and returns each source as clean UTF-8.
func decodeModules(modules map[string]string) (map[string]string, []Problem) {
	if problems := checkSize(modules); problems != nil {
		return nil, problems
	}
	var problems []Problem
	decoded := make(map[string]string, len(modules))
	for name, source := range modules {
		if err := CheckName(name); err != nil {
			problems = append(problems, problemAt(nil, "%v", err))
			continue
		}
		text, err := plaintext.Decode([]byte(source))
		if err != nil {
			problems = append(problems, Problem{File: name, Message: err.Error()})
		}
		decoded[name] = text
	}
	return decoded, tidy(problems)
}

// CheckName refuses a module's name that would not be safe as a path, in a
// bundle or on the disk of whoever pulls the policy.
func CheckName(name string) error {
	if fs.ValidPath(name) && isRego(name) && len(name) <= maxNameBytes && !strings.Contains("/"+name, "/.") &&
		!strings.ContainsAny(name, `\:*?"<>|`) && !strings.ContainsFunc(name, unicode.IsControl) {
		return nil
	}
	return fmt.Errorf(`%.300q cannot name a module: use a relative path of at most %d bytes that ends in .rego, such `+
		`as "purposes.rego"`, name, maxNameBytes)
}
