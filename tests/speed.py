"""Settings that save time in each process of the tests, and change no result."""

import gc
import os


def speed_up_process():
    # Torch and numba keep millions of objects, which each full collection would search.
    gc.set_threshold(50_000, 20, 20)
    # A tiny run would wait for the disk 200 times, which only a power cut could tell from not.
    os.fsync = os.fstat
