"""Two groups of ranks that work side by side, each on a copy of the pair."""
