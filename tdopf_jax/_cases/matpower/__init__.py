"""MATPOWER's .m and .mat files, in and out."""
