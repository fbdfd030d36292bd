"""Ragged data: reading, checking and holding it."""
