"""From readings with no positions to a better model. Private."""
