package binding

import (
	"io"
	"reflect"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/telos-mqtt/telos/policies"
)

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

// find returns the field of that name, or a refusal that lists the names there are.
func find(fields []Field, what, name string) (Field, error) {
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

// Inner returns the index of the field that has an inner tag, or nil.
func Inner(of reflect.Type) []int {
	if fields := Fields(of, "inner"); len(fields) > 0 {
		return fields[0].Index
	}
	return nil
}

// Parameters returns the fields that tag names, in a struct and in its inner one.
func Parameters(of reflect.Type, tag string) []Field {
	fields := slices.Clone(Fields(of, tag))
	if index := Inner(of); index != nil {
		for _, f := range Fields(of.FieldByIndex(index).Type, tag) {
			f.Index = slices.Concat(index, f.Index)
			fields = append(fields, f)
		}
	}
	return fields
}

// mismatch says what the value of field should have been. It never repeats the value, which may be a secret.
func mismatch(field Field) error {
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

// Path sets each field that has a path tag to what valueOf gives for its name.
func Path(into any, valueOf func(name string) string) {
	target := reflect.ValueOf(into).Elem()
	for _, f := range Parameters(target.Type(), "path") {
		target.FieldByIndex(f.Index).SetString(valueOf(f.Name))
	}
}

// File returns the field that takes the body as a stream, or nil if the body is JSON.
func File(into any) *io.Reader {
	target := reflect.ValueOf(into).Elem()
	files := Parameters(target.Type(), "body")
	if len(files) == 0 {
		return nil
	}
	return target.FieldByIndex(files[0].Index).Addr().Interface().(*io.Reader)
}
