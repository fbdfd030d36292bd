"""A fit in words and formatted tables."""
