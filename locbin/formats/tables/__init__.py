"""Reading tables. Surveys, readings, truths, logs and lists of sensors all take the same way.

1. Decide. `sheets` gives any source's first rows. From those come the `header`, each column's role
   (`roles`, `time_columns`) and so one frozen `description`.
2. Read. pandas reads the whole `table` by that description, in blocks. `rows` gives each role's values, with
   `clock` for times and `positions` for metres, and `windows` gathers packets into frames.

`reader` opens a table. Each kind of table has a module that asks it for what that kind needs.
"""
