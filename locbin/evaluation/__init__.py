"""Scores of a result against the truth, real or simulated. Private."""
