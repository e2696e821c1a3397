"""How probable one target's reading is at each spot of the site. Private."""
