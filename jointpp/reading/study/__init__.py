"""From tables to a study: who the subjects are, when they were watched, and what was recorded of them."""
