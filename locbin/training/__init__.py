"""From a survey to a dictionary and its tube. Private."""
