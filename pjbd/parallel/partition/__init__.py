"""A sparse pair laid out anew around a solve, so that its products send little."""
