"""The public functions: each reads files, calls the rooms below, and writes files. Private."""
