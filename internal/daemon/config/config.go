package config

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"ssrd/internal/base/textfile"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"
)

const (
	variablePrefix = "SSRD_"
	fileFlag       = "config"
	// CheckFlag is no setting: left in a file or a variable, it would keep a service from serving.
	CheckFlag = "check"
)

// Apply sets each flag that was not given. The flag named "config" names the file.
func Apply(flags *pflag.FlagSet) error {
	if err := refuseMisspeltVariables(flags); err != nil {
		return err
	}
	settings := viper.NewWithOptions(viper.WithDecoderRegistry(decoders{keys: fileKeys(flags)}))
	for _, name := range names(flags) {
		settings.MustBindEnv(name, Variable(name))
	}
	path := flags.Lookup(fileFlag).Value.String()
	if !flags.Changed(fileFlag) {
		path = settings.GetString(fileFlag)
	}
	if path != "" {
		if err := readFile(settings, path); err != nil {
			return fmt.Errorf("configuration file %s: %w", path, err)
		}
	}
	for _, name := range names(flags) {
		if flags.Changed(name) || !settings.IsSet(name) {
			continue
		}
		if err := set(flags.Lookup(name), settings.Get(name)); err != nil {
			if os.Getenv(Variable(name)) != "" {
				return fmt.Errorf("%s: %w", Variable(name), err)
			}
			return fmt.Errorf("configuration file %s: %s: %w", path, name, err)
		}
	}
	return nil
}

// Variable is the environment variable that stands for a flag.
func Variable(flag string) string {
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

func names(flags *pflag.FlagSet) []string {
	var all []string
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "help" && flag.Name != CheckFlag {
			all = append(all, flag.Name)
		}
	})
	return all
}

func fileKeys(flags *pflag.FlagSet) []string {
	return slices.DeleteFunc(names(flags), func(name string) bool { return name == fileFlag })
}

// refuseMisspeltVariables lets strangers pass: Kubernetes, for one, sets SSRD_PORT
// for a service named ssrd.
func refuseMisspeltVariables(flags *pflag.FlagSet) error {
	for _, entry := range os.Environ() {
		variable, _, _ := strings.Cut(entry, "=")
		key, ours := strings.CutPrefix(variable, variablePrefix)
		if !ours {
			continue
		}
		if name, isClose := Nearest(normalKey(key), names(flags)); isClose && Variable(name) != variable {
			return fmt.Errorf("unknown variable %s; did you mean %s?", variable, Variable(name))
		}
	}
	return nil
}

func readFile(settings *viper.Viper, path string) error {
	text, err := textfile.Read(path)
	if err != nil {
		return err
	}
	settings.SetConfigType(formatOf(path, text))
	err = settings.ReadConfig(bytes.NewReader(text))
	if parseError, ok := errors.AsType[viper.ConfigParseError](err); ok {
		return parseError.Unwrap()
	}
	return err
}

// set takes a value from viper, which our decoders make a string or a []string.
func set(flag *pflag.Flag, value any) error {
	items, isList := value.([]string)
	list, wantsList := flag.Value.(*List)
	text := fmt.Sprint(value)
	var err error
	switch {
	case wantsList && isList:
		*list = items
	case wantsList:
		*list = splitSetting(text)
	case isList:
		err = errors.New("takes one value, not a list")
	case flag.Value.Type() == "bool":
		err = setSwitch(flag, text)
	default:
		err = flag.Value.Set(strings.TrimSpace(text))
	}
	flag.Changed = true
	return err
}

func setSwitch(flag *pflag.Flag, text string) error {
	switch strings.ToLower(strings.TrimSpace(text)) {
	case "true", "yes", "y", "on", "1":
		return flag.Value.Set("true")
	case "false", "no", "n", "off", "0":
		return flag.Value.Set("false")
	}
	return fmt.Errorf("%q is neither true nor false", text)
}
