"""From flags and configs to a run's settings."""
