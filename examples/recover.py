"""For researchers: find a vector of zeros and ones from fewer measurements than it has entries."""

import numpy as np

import locbin

rng = np.random.default_rng(0)

# Subset sum is the case of one measurement: which of 24 invoices does a payment settle?
invoices_cents = rng.integers(10**7, 10**9, size=24)
payment_cents = invoices_cents[[2, 3, 7, 11, 19]].sum()
result = locbin.recover([invoices_cents], [payment_cents])
print(result.status, np.flatnonzero(result.x).tolist())

# 25 ones among 100 entries, from 35 measurements that are each off by up to eta.
A = rng.normal(size=(35, 100)) / np.sqrt(35)
x = rng.permutation(100) < 25
eta = 0.02
y = A @ x + rng.uniform(-eta, eta, size=35)
for method in ("pop", "bp"):
    result = locbin.recover(A, y, eta, method)
    print(f"{method}: {result.status}, {(result.x != x).sum()} entries wrong")
