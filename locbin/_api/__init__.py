"""The public functions: each reads files, calls the folders below, and writes files. Private."""
