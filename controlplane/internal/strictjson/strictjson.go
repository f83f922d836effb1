package strictjson

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

// mostValues limits a document, since a short value takes many times its size once it is decoded.
const mostValues = 100_000

// Field is a field of a struct that has a name under some tag.
type Field struct {
	Name string
	reflect.StructField
}

type fieldsKey struct {
	of  reflect.Type
	tag string
}

var knownFields sync.Map // fieldsKey to []Field

// Fields returns the fields of a struct, embedded ones too, that tag gives a name.
func Fields(of reflect.Type, tag string) []Field {
	if known, ok := knownFields.Load(fieldsKey{of, tag}); ok {
		return known.([]Field)
	}
	var fields []Field
	for _, f := range reflect.VisibleFields(of) {
		if name, _, _ := strings.Cut(f.Tag.Get(tag), ","); name != "" && name != "-" {
			fields = append(fields, Field{name, f})
		}
	}
	knownFields.Store(fieldsKey{of, tag}, fields)
	return fields
}

// Find returns the field of that name, or a refusal that lists the names there are.
func Find(fields []Field, what, name string) (Field, error) {
	if i := slices.IndexFunc(fields, func(f Field) bool { return f.Name == name }); i >= 0 {
		return fields[i], nil
	}
	known := "none is taken here"
	for i, f := range fields {
		if i == 0 {
			known = "the known ones are " + f.Name
		} else {
			known += ", " + f.Name
		}
	}
	name = strings.ToValidUTF8(name[:min(len(name), 100)], "")
	return Field{}, policies.Refuse(policies.Invalid, "unknown %s %q; %s", what, name, known).At(name)
}

// Decode reads one object into the struct that into points to. It refuses a name
// that is unknown, spelt in another case or given twice, and blames the field.
func Decode(data []byte, into any) error {
	if countValues(data) > mostValues {
		return policies.Refuse(policies.Invalid, "the JSON has more than the limit of %d values", mostValues)
	}
	target := reflect.ValueOf(into).Elem()
	fields := Fields(target.Type(), "json")
	return members(data, func(name string, value json.RawMessage) error {
		field, err := Find(fields, "field", name)
		if err != nil {
			return err
		}
		if json.Unmarshal(value, target.FieldByIndex(field.Index).Addr().Interface()) != nil {
			return Mismatch(field)
		}
		if field.Type.Kind() == reflect.Map && value[0] == '{' {
			return members(value, func(string, json.RawMessage) error { return nil })
		}
		return nil
	})
}

// countValues counts the commas and brackets outside strings, one of which stands before each value.
func countValues(data []byte) (count int) {
	inString := false
	for i := 0; i < len(data); i++ {
		switch b := data[i]; {
		case b == '\\':
			i++
		case b == '"':
			inString = !inString
		case !inString && (b == ',' || b == '[' || b == '{'):
			count++
		}
	}
	return count
}

// Mismatch says what the value of field should have been. It never repeats the value, which may be a secret.
func Mismatch(field Field) error {
	of := field.Type
	if of.Kind() == reflect.Pointer {
		of = of.Elem()
	}
	wanted := "a string"
	switch kind := of.Kind(); {
	case of == reflect.TypeFor[time.Time]():
		wanted = "a time such as 2030-01-31T12:00:00Z"
	case kind == reflect.Bool:
		wanted = "true or false"
	case kind == reflect.Slice && of.Elem().Kind() == reflect.String:
		wanted = `a list of strings, such as ["a", "b"]`
	case kind == reflect.Slice:
		wanted = "a list"
	case kind == reflect.Map:
		wanted = "an object whose values are strings"
	case kind != reflect.String:
		wanted = "a whole number that is not negative"
	}
	return policies.Refuse(policies.Invalid, "%s must be %s", field.Name, wanted).At(field.Name)
}

func members(data []byte, visit func(name string, value json.RawMessage) error) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	if token, err := decoder.Token(); err != nil || token != json.Delim('{') {
		return policies.Refuse(policies.Invalid, `a JSON object such as {"name": "value"} is expected`)
	}
	seen := map[string]bool{}
	for decoder.More() {
		token, err := decoder.Token()
		var value json.RawMessage
		if err != nil || decoder.Decode(&value) != nil {
			return Malformed(data)
		}
		name, _ := token.(string)
		if seen[name] {
			return policies.Refuse(policies.Invalid, "%.100q is given twice", name).At(name)
		}
		seen[name] = true
		if err := visit(name, value); err != nil {
			return err
		}
	}
	if _, err := decoder.Token(); err != nil {
		return Malformed(data)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return Malformed(data)
	}
	return nil
}

// Malformed says where data stops being JSON.
func Malformed(data []byte) error {
	syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(data, new(json.RawMessage)))
	if !ok {
		return policies.Refuse(policies.Invalid, "the JSON is malformed")
	}
	line := 1 + bytes.Count(data[:min(int(syntax.Offset), len(data))], []byte("\n"))
	return policies.Refuse(policies.Invalid, "the JSON is malformed at line %d, byte %d: %v", line, syntax.Offset, syntax)
}
