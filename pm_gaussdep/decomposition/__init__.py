"""Partial information decomposition, after Kay and Ince (2018).

A given distribution goes through `covariance` or `joint_table` to the formulas of `atoms`. Rows of
data become a batch of `roles.Systems`, whose columns are scored (`sample`) and fitted in `cells` by
`estimators`, along any `curves`. `calibration` turns that into draws, which `posterior` labels and
`scan` summarises; `surrogates` shuffles the rows instead.
"""
