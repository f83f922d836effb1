package main

import (
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

// TestMain lets scripts run the test binary as "telos".
func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"telos": main}) }
