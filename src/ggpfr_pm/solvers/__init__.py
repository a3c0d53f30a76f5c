"""The Gaussian algebra of a block's latent values, behind one protocol."""
