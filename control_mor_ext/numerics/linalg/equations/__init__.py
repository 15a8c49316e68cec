"""Matrix equations: Lyapunov, Riccati, and what is built on them."""
