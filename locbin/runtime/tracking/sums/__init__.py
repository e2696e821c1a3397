"""Following several anonymous targets, of which only the sum is heard."""
