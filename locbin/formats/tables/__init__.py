"""Reading tables. Private. Surveys, readings, truths and lists of sensors all take the same stages.

1. Bytes to a typed table. `sources` gives `blocks` of columns, from the `header` on and without `asides`.
   A DataFrame is such a table already.
2. A role for each column. `headings` has the known ones, and `roles` checks them against the values.
   `reader` runs these two stages, and gives a `table`. Its columns become `levels`, `positions` or a `clock`.
3. Packets to frames, in `windows`.
"""
