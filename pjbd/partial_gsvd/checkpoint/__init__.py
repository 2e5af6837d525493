"""What a checkpoint of `run` holds."""
