"""The mathematics, which never sees a model: inference, operators, solvers, latent parts and neighbours."""
