"""The parts of scripts/dev/benchmark.py. Only `worker` and what it imports start MPI."""
