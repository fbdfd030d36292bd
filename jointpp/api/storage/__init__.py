"""Saved fits: their file, their content, and the earlier formats."""
