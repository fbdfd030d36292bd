"""`Events`, the checked container that the model works on, and what its numbers stand for."""
