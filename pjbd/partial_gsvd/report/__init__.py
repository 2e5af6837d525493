"""From what a run has found to components, notes and messages."""
