"""One run of the process from one start, and what its Ritz values say."""
