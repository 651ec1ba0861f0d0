"""Training each kind of model on shards of aligned speech."""
