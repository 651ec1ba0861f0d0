"""The release, which is also part of every cache key."""

__version__ = "0.2.0"
