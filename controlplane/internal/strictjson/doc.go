// Package strictjson reads JSON objects so that nothing in them is dropped in silence.
package strictjson
