"""A shield beside its model: the search for leaks, repair, and the reasons for its verdicts."""
