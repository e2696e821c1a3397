"""Private. Pictures."""
