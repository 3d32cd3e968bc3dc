"""Arrays, kernels and draws, with no knowledge of studies or labels."""
