package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/load"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// root is the first level of every topic. The second numbers a device, and
// the first devices are the groups of the load.
const root = "bench"

// deviceFilter covers a device's topics, as a command writes it.
func deviceFilter(device int) string { return (&load.Config{Prefix: root}).Filter(device) }

func rawFilter(device int) string { return strings.TrimSuffix(deviceFilter(device), "HASH") + "#" }

// sparse returns n filters, one for each device, so that one matches a topic.
func sparse(n int) []string {
	filters := make([]string, n)
	for i := range filters {
		filters[i] = rawFilter(i)
	}
	return filters
}

// denseMatches is how many of the filters of dense match one topic.
const denseMatches = 20

// dense returns n filters that overlap on each device's topic.
func dense(n int) []string {
	var filters []string
	for device := -1; len(filters) < n; device++ {
		level := strconv.Itoa(device)
		if device < 0 {
			level = "+"
		}
		for _, first := range []string{root, "+"} {
			for _, last := range []string{"#", "0/#", "+/#", "0/+", "+/+"} {
				filters = append(filters, first+"/"+level+"/data/"+last)
			}
		}
	}
	return filters[:n]
}

// reserve imports the filters with the terms that the load expects.
func (s *server) reserve(ctx context.Context, filters []string) error {
	return s.api().Import(ctx, filters)
}

// prepare is reserve before a load. Telos stores the state after it has answered an import, and with many filters that
// would outlast the load's warm-up.
func (s *server) prepare(ctx context.Context, filters []string) error {
	const withinWarmUp = 10_000
	if err := s.reserve(ctx, filters); err != nil || len(filters) <= withinWarmUp {
		return err
	}
	return s.settle()
}

func (s *server) api() load.API {
	return load.API{Client: &restclient.Client{Server: "http://" + s.other, Token: s.token, HTTP: http.DefaultClient}}
}

// checkInForce fails unless a device's reservation turns a prohibited subscriber away.
func (s *server) checkInForce(ctx context.Context, device int) error {
	client, err := load.Dial(ctx, s.target(), "check")
	if err != nil {
		return err
	}
	defer client.Close()
	switch err := client.Subscribe("!AP/"+deviceFilter(device)+"{"+load.ProhibitedPurpose+"}", 0); {
	case errors.Is(err, load.ErrRefused):
		return nil
	case err != nil:
		return err
	}
	return fmt.Errorf("the reservation on %s is not in force", deviceFilter(device))
}

// change allows research on a device at even turns and stops it at odd ones,
// which leaves the load's purposes as they were.
func change(client *load.Client, device, turn int) error {
	terms := load.Terms
	if turn%2 == 0 {
		terms = "{research," + terms[1:]
	}
	return client.Command("!RESERVE/" + deviceFilter(device) + terms)
}
