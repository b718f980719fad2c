"""Classifier-Lasso (Su, Shi and Phillips, 2016): latent groups in panels."""
