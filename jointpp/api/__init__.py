"""The entry points that users call, which tie the layers below together."""
