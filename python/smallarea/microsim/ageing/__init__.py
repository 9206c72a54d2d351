"""Dynamic ageing: births, deaths, moves and changes of state, a year at a time."""
