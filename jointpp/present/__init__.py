"""A fit for people to read: as text, as plots, and as the report that is made of both."""
