"""Q-functions, Q(h, a) = f(h) + a·c(h)."""
