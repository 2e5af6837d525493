"""The parts of scripts/dev/count_messages.py that run inside the ranks."""
