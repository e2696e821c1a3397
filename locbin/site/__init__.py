"""The building: plan, cells, sensors and propagation. Private."""
