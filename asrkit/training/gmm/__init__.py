"""The stages that train GMM systems: one EM loop, with steps plugged in."""
