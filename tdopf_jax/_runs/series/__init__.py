"""The job of `opf_series`: an optimal power flow for each of many scenarios."""
