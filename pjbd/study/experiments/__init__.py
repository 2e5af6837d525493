"""The paper's experiments, one to a file."""
