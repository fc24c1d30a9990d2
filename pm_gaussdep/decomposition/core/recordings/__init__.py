"""The mathematics of time series, of many tests, and of populations of subjects."""
