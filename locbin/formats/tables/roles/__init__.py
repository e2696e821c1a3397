"""The second stage: a role for each column. Headings propose, and values confirm or overrule.

`choice` goes by the first rows, with `long_form` for sensors' names and `time_columns` for the time.
A survey is seen whole, so its `level_columns` are judged by all rows, and `doubts` become questions.
"""
