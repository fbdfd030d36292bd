"""The parts of a model: the intensity, the responses, the terminal events, and the user's own outcomes."""
