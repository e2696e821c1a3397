"""Reading tables. Surveys, readings, truths, logs and lists of sensors all take the same three stages.

1. `typed`: from bytes to a table whose columns are numbers or text. A DataFrame is one already.
2. `roles`: what each column holds, from its heading and its values together.
3. `frames`: each row's time, place and levels, and from packets to frames.

`reader` opens a table through the first two. Each kind of table then has a module that asks the third for
what it needs. `known_headings` is the vocabulary that all stages share, and `headings` looks words up.
"""
