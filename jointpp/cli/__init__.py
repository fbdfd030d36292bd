"""The `jointpp` command. Only this package knows Hydra."""
