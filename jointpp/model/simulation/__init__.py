"""Models with known curves, and data drawn from any model."""
