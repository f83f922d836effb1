package access

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/telos-mqtt/telos/cmd/telos/internal/cli"
	"github.com/telos-mqtt/telos/cmd/telos/internal/output"
	"github.com/telos-mqtt/telos/internal/shipped/textfile"
)

// passwordSource says where a password comes from. It is never an argument,
// which other users of the machine and the shell's history would see.
type passwordSource struct {
	prompt, stdin, none bool
	variable            string
}

func (p *passwordSource) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&p.prompt, "password-prompt", false, "ask for the password on the terminal")
	flags.BoolVar(&p.stdin, "password-stdin", false, "read the password from standard input")
	flags.StringVar(&p.variable, "password-env", "", "read the password from the variable of this `name`")
	flags.BoolVar(&p.none, "no-password", false, "set no password, so that it logs in only by certificate or JWT")
	cmd.MarkFlagsMutuallyExclusive("password-prompt", "password-stdin", "password-env", "no-password")
}

func (p *passwordSource) given() bool { return *p != passwordSource{} }

// read returns nil if the password is to stay as it is, and "" if there is to be none.
func (p *passwordSource) read(cmd *cobra.Command) (*string, error) {
	var (
		password string
		err      error
	)
	switch {
	case p.none:
		return new(""), nil
	case p.variable != "":
		password = os.Getenv(p.variable)
		if password == "" {
			// The name is not repeated: it may be the password, given by mistake.
			err = cli.UsageError(cmd, errors.New("the variable that --password-env names is empty or not exported"))
		}
	case p.prompt || p.stdin && output.IsTerminal(os.Stdin):
		password, err = promptTwice(cmd)
	case p.stdin:
		password, err = readPasswordLine(cmd.InOrStdin())
	default:
		return nil, nil
	}
	if err == nil && password == "" {
		err = errors.New("the password is empty; for none, give --no-password")
	}
	return &password, err
}

func readPasswordLine(r io.Reader) (string, error) {
	const most = 1 << 20 // well above what the server takes, so it is the one to refuse
	data, err := io.ReadAll(io.LimitReader(r, most))
	if err != nil {
		return "", err
	}
	text, err := textfile.Decode(data)
	if err != nil {
		return "", errors.New("the password is not UTF-8 or UTF-16 text") // the decoder's message may quote it
	}
	text = strings.TrimRight(text, "\r\n")
	if strings.Contains(text, "\n") {
		return "", errors.New("standard input has several lines; give the password alone")
	}
	return text, nil
}

func promptTwice(cmd *cobra.Command) (string, error) {
	terminal := int(os.Stdin.Fd())
	state, err := term.GetState(terminal)
	if err != nil {
		return "", cli.UsageError(cmd, errors.New("there is no terminal to ask for the password on; give "+
			"--password-stdin, --password-env or --no-password"))
	}
	var answers [2]string
	for i, prompt := range []string{"Password: ", "Again: "} {
		cmd.PrintErr(prompt)
		read := make(chan error, 1)
		go func() {
			answer, err := term.ReadPassword(terminal)
			answers[i] = string(answer)
			read <- err
		}()
		select {
		case err = <-read:
		case <-cmd.Context().Done(): // the read is left waiting, with the echo off
			err = errors.Join(errors.New("interrupted"), term.Restore(terminal, state))
		}
		cmd.PrintErrln()
		if err != nil {
			return "", fmt.Errorf("no password was read: %w", err)
		}
	}
	if answers[0] != answers[1] {
		return "", errors.New("the two passwords differ")
	}
	return answers[0], nil
}
