"""From readings to targets: their likelihood, the search of the tube, and tracking. Private."""
