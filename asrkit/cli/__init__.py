"""The `asrkit` command."""
