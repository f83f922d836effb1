package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/telos-mqtt/telos/internal/load"
)

// root is the first level of every topic. The second numbers a device, and
// the first devices are the groups of the load.
const root = "bench"

// importSize is the most reservations sent in one request.
const importSize = 100_000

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
	allow, prohibit, _ := strings.Cut(strings.Trim(load.Terms, "{}"), "|")
	type reservation struct {
		Filter   string   `json:"filter"`
		Allow    []string `json:"allow"`
		Prohibit []string `json:"prohibit"`
	}
	each := reservation{Allow: strings.Split(allow, ","), Prohibit: strings.Split(prohibit, ",")}
	for chunk := range slices.Chunk(filters, importSize) {
		items := make([]reservation, len(chunk))
		for i, filter := range chunk {
			items[i] = each
			items[i].Filter = filter
		}
		if err := s.post(ctx, "/v1/reservations/import", items); err != nil {
			return err
		}
	}
	return nil
}

func (s *server) post(ctx context.Context, path string, document any) error {
	body, err := json.Marshal(document)
	if err != nil {
		return err
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+s.other+path, bytes.NewReader(body))
	if err != nil {
		return err
	}
	request.Header.Set("Authorization", "Bearer "+s.token)
	request.Header.Set("Content-Type", "application/json")
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("POST %s: %s: %.500s", path, response.Status, answer)
	}
	return err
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
