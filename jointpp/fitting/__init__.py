"""From the arguments of `fit` to a model (`specification`), and from that model to its maximum (`estimation`)."""
