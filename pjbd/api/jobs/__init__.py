"""The job around a solve: its directory, signals, limits and checkpoints."""
