"""Following anonymous targets in a sum: one model, and a particle filter for it."""
