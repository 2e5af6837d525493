"""The rules that choose λ from a curve. Nothing here is collective."""
