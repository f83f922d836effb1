package server

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// Variable returns the environment variable that stands for a flag.
func Variable(flag string) string {
	return "TELOS_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// Complete fills each flag that was not given from its variable, and then from the config file.
func (o *Options) Complete(lookup func(string) (string, bool)) (err error) {
	o.AdminToken, _ = lookup("TELOS_ADMIN_TOKEN")
	o.storage.current.lookUp(lookup)
	o.storage.old.lookUp(lookup)
	o.flags.VisitAll(func(flag *pflag.Flag) {
		value, set := lookup(Variable(flag.Name))
		// An empty variable turns an address off, and says nothing about any other kind of flag.
		if set && !flag.Changed && (value != "" || flag.Name == "mqtt") && flag.Name != "help" {
			if bad := o.set(flag, value); bad != nil {
				err = errors.Join(err, fmt.Errorf("%s: %w", Variable(flag.Name), bad))
			}
		}
	})
	if err != nil || o.ConfigFile == "" {
		return err
	}
	if err := o.readFile(); err != nil {
		return fmt.Errorf("config file %s: %w", o.ConfigFile, err)
	}
	return nil
}

func (o *Options) set(flag *pflag.Flag, value string) error {
	if flag.Value.Type() == "bool" {
		value = strings.ToLower(strings.TrimSpace(value))
		switch value {
		case "yes", "on", "1", "true":
			value = "true"
		case "no", "off", "0", "false":
			value = "false"
		default:
			return fmt.Errorf("%q is neither true nor false", value)
		}
	}
	return o.flags.Set(flag.Name, value)
}

func (o *Options) readFile() error {
	data, err := os.ReadFile(o.ConfigFile)
	if err != nil {
		return err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return err
	}
	var document yaml.Node
	if err := yaml.Unmarshal([]byte(text), &document); err != nil || len(document.Content) == 0 {
		return err
	}
	top := document.Content[0]
	if top.Kind != yaml.MappingNode && top.Tag != "!!null" {
		return fmt.Errorf(`line %d: write one "flag: value" a line, as in "mqtt: 0.0.0.0:1883"`, top.Line)
	}
	seen := map[string]bool{}
	for i := 0; i+1 < len(top.Content); i += 2 {
		key := top.Content[i]
		name := strings.ToLower(strings.ReplaceAll(strings.TrimLeft(strings.TrimSpace(key.Value), "-"), "_", "-"))
		if seen[name] {
			return fmt.Errorf("line %d: %s is given twice", key.Line, name)
		}
		seen[name] = true
		if err := o.readKey(name, top.Content[i+1]); err != nil {
			return fmt.Errorf("line %d: %w", key.Line, err)
		}
	}
	return nil
}

func (o *Options) readKey(name string, node *yaml.Node) error {
	flag := o.flags.Lookup(name)
	if flag == nil || name == "config" || name == "help" {
		return fmt.Errorf(`there is no key %q; the keys are the flags in "telos serve --help"`, name)
	}
	value := node.Value
	switch {
	case node.Kind == yaml.SequenceNode && flag.Value.Type() == "stringSlice":
		var items []string
		if err := node.Decode(&items); err != nil {
			return err
		}
		value = strings.Join(items, ",")
	case node.Kind != yaml.ScalarNode || !strings.HasPrefix(node.Tag, "!!"):
		return fmt.Errorf("%s takes one plain value; put it in quotes if it begins with ! or a bracket", name)
	case node.Tag == "!!null":
		value = ""
	}
	if flag.Changed {
		return nil
	}
	return o.set(flag, value)
}
