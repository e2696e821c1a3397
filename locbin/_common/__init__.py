"""What every folder uses: errors, limits, options, array types, compiling and running in parallel. Private."""
