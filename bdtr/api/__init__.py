"""What users call: `fit`, `load`, `Fit`, and the analyses that refit."""
