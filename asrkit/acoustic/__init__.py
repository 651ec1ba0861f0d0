"""The interface of acoustic models, a system of each kind, and speaker adaptation."""
