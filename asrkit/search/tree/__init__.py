"""The tree engine: word-conditioned search over a lexical prefix tree.

Ney and Ortmanns, "Progress in dynamic programming search for LVCSR", 2000. There is one tree, and
a token carries its history, so a copy of the tree exists only as the tokens that are in it.
"""
