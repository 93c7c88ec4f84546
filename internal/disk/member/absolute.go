package member

import (
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

var relativeParameter = regexp.MustCompile(`(?i)([?&](?:socket|tls-certificates)=)(/|%2F)?`)

// Absolute turns a disk's name into one that means the same in any folder.
func Absolute(name string) (string, error) {
	location, err := Resolve(name)
	if err != nil || filepath.IsAbs(location) {
		return location, err
	}
	here, err := os.Getwd()
	if err != nil {
		return "", err
	}
	here = strings.TrimSuffix(here, "/") + "/"
	if !IsURI(location) {
		// Not cleaned, because ".." after a symbolic link is not the folder it seems to be.
		return here + strings.TrimPrefix(location, "./"), nil
	}
	escaped := strings.NewReplacer("%2F", "/", "+", "%20").Replace(url.QueryEscape(here))
	return relativeParameter.ReplaceAllStringFunc(location, func(parameter string) string {
		if strings.HasSuffix(parameter, "=") {
			return parameter + escaped
		}
		return parameter
	}), nil
}

// NameInAdvice is for a command that may be pasted in another folder than this process's, where
// a relative name would lead to some other file. A name that leads nowhere stays as it is.
func NameInAdvice(name string) string {
	absolute, err := Absolute(name)
	if err == nil && !IsURI(name) {
		_, err = os.Stat(absolute)
	}
	if err != nil {
		return name
	}
	return absolute
}
