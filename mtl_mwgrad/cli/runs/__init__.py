"""Setting up a run: its folder, its processes, resuming, SLURM and grids."""
