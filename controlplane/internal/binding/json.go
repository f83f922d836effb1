package binding

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"reflect"

	"github.com/telos-mqtt/telos/policies"
)

// mostValues limits a document, since a short value takes many times its size once it is decoded.
const mostValues = 100_000

// JSON sets the fields that have a json tag from one JSON object. It refuses a name that is unknown, spelt in another
// case or given twice.
func JSON(into any, data []byte) error {
	if countValues(data) > mostValues {
		return policies.Refuse(policies.Invalid, "the JSON has more than the limit of %d values", mostValues)
	}
	target := reflect.ValueOf(into).Elem()
	if index := Inner(target.Type()); index != nil {
		target = target.FieldByIndex(index)
	}
	fields := Fields(target.Type(), "json")
	return members(data, func(name string, value json.RawMessage) error {
		field, err := find(fields, "field", name)
		if err != nil {
			return err
		}
		err = json.Unmarshal(value, target.FieldByIndex(field.Index).Addr().Interface())
		if err != nil {
			return mismatch(field)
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

// members calls visit for each member of a JSON object, and refuses a name that comes twice.
func members(data []byte, visit func(name string, value json.RawMessage) error) error {
	decoder := json.NewDecoder(bytes.NewReader(data))
	if token, err := decoder.Token(); err != nil || token != json.Delim('{') {
		return policies.Refuse(policies.Invalid, `a JSON object such as {"name": "value"} is expected`)
	}
	seen := map[string]bool{}
	for decoder.More() {
		token, err := decoder.Token()
		var value json.RawMessage
		if err == nil {
			err = decoder.Decode(&value)
		}
		if err != nil {
			return malformed(data)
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
		return malformed(data)
	}
	if _, err := decoder.Token(); !errors.Is(err, io.EOF) {
		return malformed(data)
	}
	return nil
}

// malformed says where data stops being JSON.
func malformed(data []byte) error {
	syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(data, new(json.RawMessage)))
	if !ok {
		return policies.Refuse(policies.Invalid, "the JSON is malformed")
	}
	line := 1 + bytes.Count(data[:min(int(syntax.Offset), len(data))], []byte("\n"))
	return policies.Refuse(policies.Invalid, "the JSON is malformed at line %d, byte %d: %v", line,
		syntax.Offset, syntax)
}
