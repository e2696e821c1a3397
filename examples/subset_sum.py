"""Subset sum as binary recovery from one measurement: which invoices does a payment settle?"""

import numpy as np

import locbin

rng = np.random.default_rng(0)
invoices_cents = rng.integers(10**7, 10**9, size=24)
payment_cents = invoices_cents[[2, 3, 7, 11, 19]].sum()

result = locbin.recover([invoices_cents], [payment_cents])
print(result.status, np.flatnonzero(result.x).tolist())
