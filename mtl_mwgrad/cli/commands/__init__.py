"""One file per command, each with a `run(arguments)`."""
