"""Rules that are shallow decision trees."""
