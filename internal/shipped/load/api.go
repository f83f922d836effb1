package load

import (
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/restclient"
)

// importSize is the most reservations sent in one request.
const importSize = 100_000

// API is the REST API of the Telos under load.
type API struct{ *restclient.Client }

// Post sends a document as JSON, and returns once the whole answer has arrived.
func (api API) Post(ctx context.Context, path string, document any) error {
	var answer json.RawMessage
	return api.Do(ctx, restclient.Request{Method: http.MethodPost, Path: path, Body: document}, &answer)
}

// lists reports whether a list has an item whose field has that value.
func (api API) lists(ctx context.Context, path, field, value string) (bool, error) {
	var page restapi.Page[json.RawMessage]
	err := api.Get(ctx, path, url.Values{field: {value}}, &page)
	return len(page.Items) > 0, err
}

// Import puts Terms on the filters.
func (api API) Import(ctx context.Context, filters []string) error {
	allow, prohibit, _ := strings.Cut(strings.Trim(Terms, "{}"), "|")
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
		if err := api.Post(ctx, "/v1/reservations/import", items); err != nil {
			return err
		}
	}
	return nil
}

// Reserve gives each device a reservation with Terms, and returns how many it imported. Devices are imported in
// order, so it skips each batch whose last device has a reservation. It calls progress with the number done.
func (f *Fleet) Reserve(ctx context.Context, api API, progress func(done int)) (imported int, err error) {
	if err := f.checkServes(ctx, api); err != nil {
		return 0, err
	}
	// Small batches keep the progress moving, and fit a server with a low limit on a body.
	const batch = importSize / 4
	for first := 0; first < f.Devices; first += batch {
		end := min(first+batch, f.Devices)
		exists, err := api.lists(ctx, "/v1/reservations", "filter", f.Filter(end-1))
		if err != nil {
			return imported, err
		}
		var filters []string
		for device := first; device < end && !exists; device++ {
			filters = append(filters, f.Filter(device))
		}
		if err := api.Import(ctx, filters); err != nil {
			return imported, err
		}
		imported += len(filters)
		progress(end)
	}
	return imported, nil
}

// checkServes keeps a fleet's reservations off any server but the one under load.
func (f *Fleet) checkServes(ctx context.Context, api API) error {
	id := clientPrefix() + "probe"
	probe, err := Dial(ctx, f.Target, id)
	if err != nil {
		return err
	}
	defer probe.Close()
	known, err := api.lists(ctx, "/v1/clients", "client", id)
	if err == nil && !known {
		return errors.New("the REST API is not that of the broker at " + f.Address + "; name the same Telos for both")
	}
	return err
}
