package cli

import (
	"github.com/spf13/cobra"

	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// AddEncodingFlag adds --encoding to a command that reads a text file.
func AddEncodingFlag(cmd *cobra.Command, encoding *string) {
	cmd.Flags().StringVar(encoding, "encoding", "",
		"the `name` of the file's encoding, such as windows-1251 (default: Unicode, or else Windows-1252)")
	CompleteFlags(cmd, CompleteWords("utf-8", "windows-1250", "windows-1251", "windows-1252", "macintosh", "shift_jis"),
		"encoding")
}

// AddTableFlags adds --encoding and --sheet to a command that reads a CSV file or a workbook.
func AddTableFlags(cmd *cobra.Command, options *textfile.Options) {
	AddEncodingFlag(cmd, &options.Encoding)
	cmd.Flags().StringVar(&options.Sheet, "sheet", "",
		"the `name` of the sheet in a workbook (default: the one with the columns)")
}
