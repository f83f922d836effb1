package testenv

import (
	"cmp"
	"os"
	"os/exec"
	"os/user"
	"strconv"
	"syscall"
)

// postgresAccount returns who runs the server, or nil for the test's own user. Postgres refuses root.
func postgresAccount() (*syscall.Credential, error) {
	if os.Getuid() != 0 {
		return nil, nil
	}
	account, err := user.Lookup("postgres")
	if err != nil {
		return nil, err
	}
	uid, uidErr := strconv.ParseUint(account.Uid, 10, 32)
	gid, gidErr := strconv.ParseUint(account.Gid, 10, 32)
	return &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}, cmp.Or(uidErr, gidErr)
}

func runAsPostgres(cmd *exec.Cmd) error {
	account, err := postgresAccount()
	// The signal keeps a test that was killed from leaving its server behind.
	cmd.SysProcAttr = &syscall.SysProcAttr{Credential: account, Pdeathsig: syscall.SIGQUIT}
	return err
}

func giveToPostgres(dir string) error {
	account, err := postgresAccount()
	if account == nil || err != nil {
		return err
	}
	return os.Chown(dir, int(account.Uid), int(account.Gid))
}
