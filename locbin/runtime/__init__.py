"""From a reading to its tube, and from the tube to targets. Private."""
