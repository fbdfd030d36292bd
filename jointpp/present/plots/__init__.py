"""The plots, which users reach through `jointpp.plot`."""
