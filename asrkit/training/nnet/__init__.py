"""The stages that train a network: on frames, and then on whole utterances."""
