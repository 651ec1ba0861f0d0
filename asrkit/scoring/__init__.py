"""Error rates, their uncertainty, and the quality of confidences."""
