"""From a survey or a plan to a model, which is checked on held-out blocks. Private."""
