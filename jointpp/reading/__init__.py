"""Turn files and frames into `Events`. `assemble.py` lists the steps, and the model needs none of them."""
