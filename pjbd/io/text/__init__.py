"""Text files: their encodings and line ends, and the numbers in them."""
