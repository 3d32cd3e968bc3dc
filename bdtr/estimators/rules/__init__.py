"""Decision rules: their classes, the classifier that learns them, and their wording."""
