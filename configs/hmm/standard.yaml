# Three states from left to right, five for silence, and trained transitions.
states: 3
silence_states: 5
