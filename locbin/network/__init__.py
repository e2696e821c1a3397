"""Connections to other programs. They know nothing of a site, and need the extra `live`. Private."""
