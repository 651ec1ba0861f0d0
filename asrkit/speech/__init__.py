"""The one way from a corpus, a file or an array to batches of speech."""
