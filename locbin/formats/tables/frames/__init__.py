"""The third stage: from columns with roles to frames.

`rows` parses each role's values, with `clock` for times, `positions` for metres and `places` for floors.
`windows` gathers packets into frames.
"""
