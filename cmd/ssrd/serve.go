package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"ssrd/internal/daemon/config"
	"ssrd/internal/daemon/logging"
	"ssrd/internal/daemon/server"
)

func newServeCommand() *cobra.Command {
	var settings server.Settings
	var onlyCheck bool
	command := &cobra.Command{
		Use:   "serve --disks DISK,DISK...",
		Short: "Create or assemble an array, and serve it over NBD",
		Long: `Serve assembles the array on the disks, or creates one if they are all blank.
It never overwrites other data without --force, and a refused start has written
nothing. SIGTERM or SIGINT stops it cleanly.

Every flag but --check is also a variable (SSRD_READ_ONLY for --read-only) and a
key in the file of --config. Flags win over variables, which win over the file.`,
		Example: `  ssrd serve --raid 10 --disks sdb,sdc,sdd,sde
  ssrd serve --raid 10 --disks a.img,b.img --size 1G --run 'nbdinfo "$uri"'
  ssrd serve --disks sdb,sdc,sdd,sde --attach /dev/nbd0
  ssrd serve --disks sdb,sdc,sdd,sde --cache-disks nvme0n1,nvme1n1 --cache-mode writeback`,
		Args: noStrayDisks,
		RunE: func(cmd *cobra.Command, _ []string) error {
			status, err := serve(cmd, &settings, onlyCheck)
			if err != nil && logging.IsJournal(cmd.ErrOrStderr()) {
				for line := range strings.SplitSeq(completeAdvice(cmd, err).Error(), "\n") {
					cmd.PrintErrln(logging.ErrorPrefix + line)
				}
				return exitStatus(1)
			}
			if err == nil && status != 0 {
				return exitStatus(status)
			}
			return err
		},
	}
	addSettingFlags(command.Flags(), &settings)
	command.Flags().BoolVar(&onlyCheck, config.CheckFlag, false, "say what a start would do or refuse, write nothing, and exit")
	offerValues(command, "raid", "0", "10")
	offerValues(command, "prefetch", "none", "base", "ssr", "flashy", "stride", "markov", "lstm")
	offerValues(command, "prefetch-size", "auto", "request")
	offerValues(command, "cache-mode", "writethrough", "writeback")
	offerValues(command, "log-format", "text", "json")
	offerValues(command, "log-level", "debug", "info", "warn", "error")
	return command
}

func serve(cmd *cobra.Command, settings *server.Settings, onlyCheck bool) (status int, err error) {
	settings.ForceTyped = settings.Force
	if err := config.Apply(cmd.Flags()); err != nil {
		return 0, err
	}
	if err := refuseEmptyValues(cmd.Flags(), *settings); err != nil {
		return 0, err
	}
	if onlyCheck {
		return 0, server.Check(*settings, cmd.OutOrStdout(), cmd.ErrOrStderr())
	}
	// A log reader that goes away must not take the volume with it.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	return server.Run(untilStopped(cmd.Context()), *settings, version(), cmd.OutOrStdout(), cmd.ErrOrStderr())
}

func addSettingFlags(flags *pflag.FlagSet, s *server.Settings) {
	flags.SortFlags = false
	addVolumeFlags(flags, s)
	addCacheFlags(flags, s)
	addCacheDiskFlags(flags, s)
	addClientFlags(flags, s)
	addServiceFlags(flags, s)
}

func addVolumeFlags(flags *pflag.FlagSet, s *server.Settings) {
	flags.StringVar(&s.Level, "raid", "", "RAID `level` of a new array: 0 or 10")
	flags.Var(&s.Disks, "disks", "members: paths, names in /dev, or NBD URIs, with commas")
	flags.StringVar(&s.UUID, "uuid", "", "find the members of the array with this `UUID`, among --disks or on this host")
	flags.Var(&s.Spares, "spares", "blank disks to rebuild onto unattended")
	flags.Var(&s.Size, "size", "size of a new volume; creates the member files")
	flags.Var(&s.Chunk, "chunk", "stripe unit of a new array (default 512K)")
	flags.BoolVar(&s.Checksums, "checksums", true, "give a new array checksums; --checksums=false leaves them out")
	flags.BoolVar(&s.AssumeClean, "assume-clean", false, "skip a new array's first sync")
	flags.BoolVar(&s.Force, "force", false, "let a new array or new cache disks overwrite data that is not ssrd's")
	flags.BoolVar(&s.Degraded, "degraded", false, "start with only half of the members")
	flags.BoolVar(&s.ReadOnly, "read-only", false, "write nothing, not even metadata")
	flags.DurationVar(&s.MemberTimeout, "member-timeout", 30*time.Second, "how long a member may hang")
	flags.Var(&s.RebuildRate, "rebuild-rate", "most bytes a second for a pair's rebuild or scrub")
}

func addCacheFlags(flags *pflag.FlagSet, s *server.Settings) {
	s.Cache = 256 << 20
	flags.Var(&s.Cache, "cache", "prefetch and buffer cache together")
	flags.Var(&s.PrefetchCache, "prefetch-cache", "fix the prefetch cache's part of --cache")
	flags.IntVar(&s.TrackingEntries, "tracking-entries", 32768, "addresses in the tracking cache")
	flags.StringVar(&s.Prefetch, "prefetch", "ssr", "`names` joined with +: none, base, ssr, flashy, stride, markov, lstm")
	flags.StringVar(&s.PrefetchSize, "prefetch-size", "auto", "how far to read ahead: auto, request, or a `size`")
	flags.StringVar(&s.Model, "model", "", "`file` from ssrd train, for the lstm prefetcher")
}

func addCacheDiskFlags(flags *pflag.FlagSet, s *server.Settings) {
	flags.Var(&s.CacheDisks, "cache-disks", "one or two fast disks that cache the array, named like --disks")
	flags.StringVar(&s.CacheMode, "cache-mode", "writethrough", "`mode` of the cache disks: writethrough caches reads, and writeback also logs writes")
	flags.BoolVar(&s.CacheUnmirrored, "cache-unmirrored", false, "allow writeback on one cache disk, whose death then loses data")
}

func addClientFlags(flags *pflag.FlagSet, s *server.Settings) {
	flags.StringVar(&s.Listen, "listen", "", "TCP `address` (default "+server.DefaultListen+", unless --socket, --attach or --run is given)")
	flags.StringVar(&s.Socket, "socket", "", "`path` of a Unix socket that only you can open")
	flags.StringVar(&s.SocketGroup, "socket-group", "", "let this `group` open the --socket too")
	flags.StringVar(&s.Attach, "attach", "", "also become this kernel `device`: /dev/nbd0, or auto")
	flags.StringVar(&s.Run, "run", "", "run a shell `command` with $uri set, then exit with its status")
	flags.StringVar(&s.Name, "name", "", "export `name`; the empty name always works too")
	flags.StringVar(&s.TLSCert, "tls-cert", "", "PEM `file` with the server's certificate")
	flags.StringVar(&s.TLSKey, "tls-key", "", "PEM `file` with the server's key")
	flags.StringVar(&s.TLSAuthority, "tls-ca", "", "PEM `file` with the authority that signs clients' certificates")
	flags.BoolVar(&s.Insecure, "insecure", false, "listen beyond loopback without client certificates")
}

func addServiceFlags(flags *pflag.FlagSet, s *server.Settings) {
	flags.String("config", "", "YAML or TOML `file` of these settings")
	flags.StringVar(&s.Control, "control", "", "`path` of the control socket (default in your runtime folder)")
	flags.StringVar(&s.Metrics, "metrics", "", "`address` at which to serve Prometheus metrics")
	flags.StringVar(&s.OnEvent, "on-event", "", "run a shell `command` with $SSRD_EVENT set when a member fails, a scrub ends, and so on")
	flags.StringVar(&s.Record, "record", "", "write the workload to a new `file`, as a fio iolog")
	flags.StringVar(&s.LogFormat, "log-format", "text", "`format` of logs: text or json")
	flags.StringVar(&s.LogLevel, "log-level", "info", "lowest `level` logged: debug, info, warn or error")
	flags.StringVar(&s.CPUProfile, "cpu-profile", "", "write a Go CPU profile to a new `file`")
}

func offerValues(command *cobra.Command, flag string, values ...string) {
	cobra.CheckErr(command.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)))
}

// refuseEmptyValues catches those that would pass for a flag left out. An unset
// shell variable after --socket must not open a port to every local user.
func refuseEmptyValues(flags *pflag.FlagSet, settings server.Settings) error {
	for _, name := range []string{"size", "chunk"} {
		if flag := flags.Lookup(name); flag.Changed && flag.Value.String() == "0" {
			return fmt.Errorf("--%s cannot be 0; leave it out, or give a size such as 512K or 1G", name)
		}
	}
	if flags.Changed("uuid") && settings.UUID == "" && len(settings.Disks) == 0 {
		return errors.New("--uuid is empty; `ssrd scan` lists the arrays on this host")
	}
	for _, name := range []string{"listen", "socket", "attach", "run"} {
		if flags.Changed(name) && settings.UsesDefaultListen() {
			return fmt.Errorf("--%s is empty; give it a value, or leave it out to listen on %s", name, server.DefaultListen)
		}
	}
	return nil
}

func noStrayDisks(_ *cobra.Command, arguments []string) error {
	if len(arguments) == 0 {
		return nil
	}
	return fmt.Errorf("unexpected %q; list disks with commas and no spaces, as in --disks sdb,sdc", arguments[0])
}

// untilStopped ends at a signal to stop. A second one kills the program, unless it
// comes at once, as when both a process and its group are signalled.
func untilStopped(parent context.Context) context.Context {
	signals := []os.Signal{syscall.SIGTERM, syscall.SIGINT}
	if !signal.Ignored(syscall.SIGHUP) {
		signals = append(signals, syscall.SIGHUP)
	}
	ctx, restore := signal.NotifyContext(parent, signals...)
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, restore) })
	return ctx
}
