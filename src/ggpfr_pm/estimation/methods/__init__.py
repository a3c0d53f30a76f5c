"""From Laplace to EP to importance sampling: when to move on, and how."""
