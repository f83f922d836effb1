// Package secretfile writes generated secrets in the form in which the command line and the console hand them over.
package secretfile

import (
	"bytes"
	"encoding/csv"

	"github.com/telos-mqtt/telos/internal/shipped/restapi"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// CSV returns a table with the columns name and secret.
func CSV(secrets []restapi.Secret) []byte {
	rows := [][]string{{"name", "secret"}}
	for _, s := range secrets {
		rows = append(rows, []string{textfile.SafeCell(s.Name), s.Secret})
	}
	var text bytes.Buffer
	_ = csv.NewWriter(&text).WriteAll(rows) // a buffer takes everything
	return text.Bytes()
}
