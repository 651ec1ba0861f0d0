"""Word classes and grammars as graphs.

Horndasch, Kaufhold and Nöth, "How to add word classes to the Kaldi speech recognition toolkit",
2016.
"""
