"""From files and frames to `Events`. The model needs none of this."""
