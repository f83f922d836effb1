package regopolicy

import (
	"archive/tar"
	"compress/gzip"
	"encoding/json"
	"errors"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/open-policy-agent/opa/v1/ast"

	"github.com/telos-mqtt/telos/policies"
)

// WriteBundle writes a gzipped OPA bundle: Telos's own Rego, the modules that
// s was compiled from, and s as data.telos.state. Equal arguments give equal bytes.
func WriteBundle(w io.Writer, modules map[string]string, s *policies.Snapshot) error {
	modules, problems := decodeModules(modules)
	if len(problems) > 0 {
		return &CompileError{problems}
	}
	files, oldSyntax := ownRego(), map[string]int{}
	for name, source := range modules {
		// OPA skips a file whose extension is not in lower case.
		if !strings.HasSuffix(name, ".rego") {
			name += ".rego"
		}
		files["policy/"+name] = source
		// It has compiled, so what is not Rego 1.0 is the syntax before it.
		if _, err := ast.ParseModuleWithOpts(name, source, ast.ParserOptions{RegoVersion: ast.RegoV1}); err != nil {
			oldSyntax["/policy/"+globEscaper.Replace(name)] = 0
		}
	}
	manifest, manifestErr := json.Marshal(map[string]any{
		"revision": strconv.FormatUint(s.Revision(), 10), "roots": []string{"telos"}, "rego_version": 1,
		"file_rego_versions": oldSyntax,
	})
	data, dataErr := json.Marshal(newState(s, s.Policy()))
	if err := errors.Join(manifestErr, dataErr); err != nil {
		return err
	}
	files[".manifest"], files["telos/state/data.json"] = string(manifest), string(data)
	return writeArchive(w, files)
}

var globEscaper = strings.NewReplacer("[", `\[`, "]", `\]`, "{", `\{`, "}", `\}`)

func writeArchive(w io.Writer, files map[string]string) error {
	compressed := gzip.NewWriter(w)
	archive := tar.NewWriter(compressed)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		if err := archive.WriteHeader(&tar.Header{Name: "/" + name, Mode: 0o644,
			Size: int64(len(files[name]))}); err != nil {
			return err
		}
		if _, err := io.WriteString(archive, files[name]); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), compressed.Close())
}
