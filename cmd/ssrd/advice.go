package main

import (
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"ssrd/internal/base/printable"
	"ssrd/internal/daemon/config"
	"ssrd/internal/disk/advice"
	"ssrd/raid"
)

// completeAdvice adds to the commands in a refusal what only the command line knows: the server that
// was chosen, and the other settings of a start.
func completeAdvice(cmd *cobra.Command, err error) error {
	return advice.Amend(err, func(step advice.Step) advice.Step {
		if len(step.Command) < 2 {
			return step
		}
		step.Command = slices.Clone(step.Command)
		verb := step.Command[1]
		if verb == "serve" && cmd.Name() == "uncache" && !slices.Contains(step.Command, "--read-only") {
			verb, step.Command[1] = "uncache", "uncache"
		}
		// Visit passes over what came from a file or a variable.
		cmd.Flags().Visit(func(flag *pflag.Flag) {
			repeatsStart := verb == cmd.Name() && (verb == "serve" || verb == "uncache") && !slices.Contains([]string{config.CheckFlag, dryRunFlag, "yes"}, flag.Name)
			choosesServer := cmd.Name() != "serve" && (flag.Name == "array" || flag.Name == "control")
			if (repeatsStart && !choosesServer || choosesServer && slices.Contains([]string{"replace", "fail", "cache", "add", "spare"}, verb)) && !slices.Contains(step.Command, "--"+flag.Name) {
				step.Command = append(step.Command, wordsOf(flag)...)
			}
		})
		return step
	})
}

func wordsOf(flag *pflag.Flag) []string {
	switch name, value := "--"+flag.Name, flag.Value.String(); flag.NoOptDefVal {
	case "":
		return []string{name, value}
	case value:
		return []string{name}
	default:
		return []string{name + "=" + value}
	}
}

const dryRunFlag = "dry-run"

func addDryRunFlag(command *cobra.Command, dryRun *bool) {
	command.Flags().BoolVar(dryRun, dryRunFlag, false, "say what would be overwritten or given up, and change nothing")
}

func writeEffects(output io.Writer, effects []raid.Effect) {
	for _, effect := range effects {
		fmt.Fprintf(output, "%s.\n", printable.Text(effect.String()))
	}
}

func writeDryRun(cmd *cobra.Command, effects []raid.Effect) {
	fmt.Fprintln(cmd.OutOrStdout(), "Nothing was changed. Without --dry-run:")
	writeEffects(cmd.OutOrStdout(), effects)
}
