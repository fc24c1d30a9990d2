"""Partial information decomposition, after Kay and Ince (2018).

A given distribution goes through `covariance` or `joint_table` to the formulas of `atoms`. Rows of
data become a batch of `roles.Systems`, which one of the `estimators` reads; `posterior`, `scan`
and `surrogates` then draw from it, summarise it or shuffle it.
"""
