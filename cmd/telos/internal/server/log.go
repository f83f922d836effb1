package server

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
)

// NewLogger returns the logger that the options ask for.
func (o *Options) NewLogger(w io.Writer) (*slog.Logger, error) {
	var level slog.Level
	if level.UnmarshalText([]byte(o.LogLevel)) != nil {
		return nil, fmt.Errorf("--log-level is debug, info, warn or error, not %q", o.LogLevel)
	}
	options := &slog.HandlerOptions{Level: level, ReplaceAttr: shorten}
	switch strings.ToLower(o.LogFormat) {
	case "text":
		return slog.New(slog.NewTextHandler(w, options)), nil
	case "json":
		return slog.New(slog.NewJSONHandler(w, options)), nil
	}
	return nil, fmt.Errorf("--log-format is text or json, not %q", o.LogFormat)
}

// shorten keeps a client's 64 KiB topic from becoming a 64 KiB line.
func shorten(_ []string, attr slog.Attr) slog.Attr {
	const most = 1024
	if attr.Value.Kind() == slog.KindString && len(attr.Value.String()) > most && attr.Key != "stack" {
		attr.Value = slog.StringValue(strings.ToValidUTF8(attr.Value.String()[:most], "") + "…")
	}
	return attr
}
