"""Chains, CPNR and ratio policies: arrays in, arrays out."""
