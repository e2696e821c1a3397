"""Private. The building: plan, cells, sensors and propagation."""
