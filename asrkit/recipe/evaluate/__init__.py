"""The steps after training: graphs, decoding and scores."""
