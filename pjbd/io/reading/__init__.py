"""What every reader shares: the bytes of a file, the limits on size, and each rank's rows."""
