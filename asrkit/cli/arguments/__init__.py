"""The flags of the commands. Nothing here imports the code that runs them."""
