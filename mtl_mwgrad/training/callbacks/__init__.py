"""What a run does around its steps: checkpoints, progress, signals and exact resuming."""
