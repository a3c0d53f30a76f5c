"""The latent values given the parameters: Laplace, EP, importance sampling, prediction."""
