"""Readings as they happen: where they come from, what is done with them, and the server. Private."""
