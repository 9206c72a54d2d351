"""A survey linked to tables of totals, and weights that meet them."""
