"""A front end that is declared as a network of named nodes.

After Flow, in Rybach et al. (2009), "The RWTH Aachen University open source speech recognition
system".
"""
