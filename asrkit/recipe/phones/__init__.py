"""Phone recognition: a run whose words are phones, as in Lee and Hon (1989)."""
