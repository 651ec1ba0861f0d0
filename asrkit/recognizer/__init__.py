"""A trained model, and recognition with it."""
