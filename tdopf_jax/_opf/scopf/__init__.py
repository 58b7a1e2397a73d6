"""Securing a dispatch against many outages: screen them all, and bring in what matters."""
