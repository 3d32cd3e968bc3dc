"""A fit as plain data: how it is made, saved, worded and applied."""
