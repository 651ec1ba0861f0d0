"""The front end, as torch modules."""
