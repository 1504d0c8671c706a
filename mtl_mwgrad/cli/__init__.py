"""The `mwgrad` command: one file per subcommand, and what they share."""
