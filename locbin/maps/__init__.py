"""Maps, charts and web pages. Private."""
