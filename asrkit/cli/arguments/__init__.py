"""The flags of the larger commands. Nothing here imports the code that runs them."""
