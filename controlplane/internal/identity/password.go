package identity

import (
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha512"
	"crypto/subtle"
	"encoding/base64"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/crypto/argon2"
)

// The cost of a new hash.
const (
	argonKiB    = 19 * 1024
	argonPasses = 2
)

// Limits on the cost of an imported hash, so that no file can make a login take minutes.
const (
	mostArgonKiB    = 256 * 1024
	mostArgonPasses = 16
	mostIterations  = 5_000_000
)

// mostCheapIterations is how much PBKDF2 a login may take without waiting its turn. Mosquitto 2.0 uses 101.
const mostCheapIterations = 200

// passwordHash is a stored hash, taken apart.
type passwordHash struct {
	salt, sum []byte
	derive    func(password, salt []byte, size int) []byte
}

func hashPassword(password []byte) string {
	salt := []byte(rand.Text())
	sum := argon2.IDKey(password, salt, argonPasses, argonKiB, 1, 32)
	encode := base64.RawStdEncoding.EncodeToString
	return fmt.Sprintf("$argon2id$v=19$m=%d,t=%d,p=1$%s$%s", argonKiB, argonPasses, encode(salt), encode(sum))
}

// NewSecret returns a password of 130 random bits, and the form of it that is stored. Nobody can guess that many, so
// the hash need not be slow. It is Mosquitto's salted SHA-512, which every release of Telos reads.
func NewSecret() (secret, stored string) {
	secret = rand.Text()
	salt := make([]byte, 12)
	rand.Read(salt)
	encode := base64.StdEncoding.EncodeToString
	return secret, "$6$" + encode(salt) + "$" + encode(saltedSHA512([]byte(secret), salt, sha512.Size))
}

// isSlow reports whether a stored hash takes too long to compute at every login.
func isSlow(stored string) bool {
	if rest, isPBKDF2 := strings.CutPrefix(stored, "$7$"); isPBKDF2 {
		cost, _, _ := strings.Cut(rest, "$")
		iterations, _ := strconv.Atoi(cost)
		return iterations > mostCheapIterations
	}
	return stored != "" && !strings.HasPrefix(stored, "$6$")
}

func passwordMatches(stored string, password []byte) bool {
	h, err := parseHash(stored)
	return err == nil && subtle.ConstantTimeCompare(h.derive(password, h.salt, len(h.sum)), h.sum) == 1
}

// parseHash reads the three forms that mosquitto_passwd writes; Telos's own is the last.
// Its errors never repeat their input, which may be a password.
func parseHash(stored string) (h passwordHash, err error) {
	parts := strings.Split(stored, "$")
	size := sha512.Size
	switch {
	case len(parts) < 2 || parts[0] != "":
		return h, errors.New("the password is not hashed; run mosquitto_passwd -U on the file first")
	case parts[1] == "6" && len(parts) == 4:
		h.derive = saltedSHA512
	case parts[1] == "7" && len(parts) == 5:
		h.derive, err = parsePBKDF2(parts[2])
	case parts[1] == "argon2id" && len(parts) == 6 && parts[2] == "v=19":
		h.derive, err = parseArgon2(parts[3])
		size = 0
	default:
		return h, errors.New("the hash is none of $6$ (SHA-512), $7$ (PBKDF2) and $argon2id$")
	}
	if err != nil {
		return h, err
	}
	decode := func(s string) []byte {
		data, bad := base64.RawStdEncoding.DecodeString(strings.TrimRight(s, "="))
		err = errors.Join(err, bad)
		return data
	}
	h.salt, h.sum = decode(parts[len(parts)-2]), decode(parts[len(parts)-1])
	if err != nil || len(h.salt) == 0 || len(h.sum) < 16 || len(h.sum) > 128 || size != 0 && len(h.sum) != size {
		return h, errors.New("the hash is damaged or cut short")
	}
	return h, nil
}

func saltedSHA512(password, salt []byte, _ int) []byte {
	sum := sha512.Sum512(slices.Concat(password, salt))
	return sum[:]
}

func parsePBKDF2(cost string) (func(password, salt []byte, size int) []byte, error) {
	iterations, err := strconv.Atoi(cost)
	if err != nil || iterations < 1 || iterations > mostIterations {
		return nil, fmt.Errorf("PBKDF2 takes 1 to %d iterations", mostIterations)
	}
	return func(password, salt []byte, size int) []byte {
		sum, _ := pbkdf2.Key(sha512.New, string(password), salt, iterations, size) // nil matches nothing
		return sum
	}, nil
}

func parseArgon2(cost string) (func(password, salt []byte, size int) []byte, error) {
	var (
		kib, passes uint32
		lanes       uint8
	)
	_, err := fmt.Sscanf(cost, "m=%d,t=%d,p=%d", &kib, &passes, &lanes)
	if err != nil || kib > mostArgonKiB || passes < 1 || passes > mostArgonPasses || lanes < 1 {
		return nil, fmt.Errorf("argon2id takes m up to %d, t from 1 to %d, and p from 1", mostArgonKiB, mostArgonPasses)
	}
	return func(password, salt []byte, size int) []byte {
		return argon2.IDKey(password, salt, passes, kib, lanes, uint32(size))
	}, nil
}

// CheckHash refuses a hash that no password could be checked against.
func CheckHash(stored string) error {
	_, err := parseHash(stored)
	return err
}
