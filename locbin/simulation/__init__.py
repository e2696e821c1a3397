"""Simulated sites, and what is measured on them. Private."""
