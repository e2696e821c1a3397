"""The first stage: from bytes to a typed table.

`sheets` cuts each kind of source into `blocks` of rows. A `table` is those from its `header` on,
without `non_data_rows` such as totals. `remarks` gathers what had to be assumed.
"""
