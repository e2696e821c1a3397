"""What every folder uses: errors, limits, options, array types, compiling and parallel runs. Private."""
