"""Approximations P of H + shift·I that know their log-determinant and apply a root of their inverse."""
