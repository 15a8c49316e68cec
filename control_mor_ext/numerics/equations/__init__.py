"""Matrix equations: Lyapunov, Riccati, balancing, and descriptor pencils."""
