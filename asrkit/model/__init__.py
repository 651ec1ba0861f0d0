"""A trained model, its folder, and the ready models."""
