"""The directory of a run: its lock, its checkpoints, and files that survive a crash."""
