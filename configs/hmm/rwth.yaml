# Strictly left to right, with fixed penalties that all speech states share, and one state for
# silence. The penalties were chosen on held-out speakers of AN4.
states: 3
silence_states: 1
self_loop_scale: 1.0
penalties: {loop: -0.7, forward: 0.0, skip: 3.0}
silence_penalties: {loop: 0.0, forward: 1.0}
