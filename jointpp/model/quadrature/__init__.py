"""Rules for integrating a rate over the time or the area in which a subject was watched."""
