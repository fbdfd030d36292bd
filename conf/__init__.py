"""The Hydra configs of the `jointpp` command."""
