"""From what the user asked for to a model that suits the data: its parts, and the terms of each."""
