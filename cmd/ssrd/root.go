package main

import "github.com/spf13/cobra"

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "ssrd",
		Short: "A RAID 0/10 volume over NBD that reads ahead for interleaved streams",
		Long: `ssrd turns disks into one RAID 0 or RAID 10 volume and serves it over NBD. Its
cache finds the sequential streams in interleaved traffic and reads ahead for
those alone.`,
		Version:       version(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.SetFlagErrorFunc(explainFlagError)
	root.AddCommand(
		newServeCommand(),
		newStatusCommand(),
		newIOStatCommand(),
		newClearCommand(),
		newFailCommand(),
		newReplaceCommand(),
		newScrubCommand(),
		newSalvageCommand(),
		newGrowCommand(),
		newAddCommand(),
		newSpareCommand(),
		newCacheCommand(),
		newUncacheCommand(),
		newTestEventCommand(),
		newDetachCommand(),
		newScanCommand(),
		newExamineCommand(),
		newUpgradeCommand(),
		newNewUUIDCommand(),
		newWipeCommand(),
		newPickCommand(),
		newManCommand(),
		newMeasureCommand(),
		newReplayCommand(),
		newTrainCommand(),
		newVersionCommand(),
	)
	return root
}
