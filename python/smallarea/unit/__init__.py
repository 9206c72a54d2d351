"""Unit-level models: a survey of records joined to a census of records.

The modules here are the one engine, from `inputs` through `prediction` to `tabulation`. The models
that run on it are in `models`.
"""
