"""A request as a queue of regions, and their lists put together."""
