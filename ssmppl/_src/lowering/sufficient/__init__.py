"""Sufficient statistics, found by writing a row's log density as a sum of (function of parameters) x (statistic)."""
