"""Following targets over time."""
