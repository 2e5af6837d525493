"""What is proven: the errors of the found values, and where no value is missing."""
