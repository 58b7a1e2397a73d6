"""Files of scenarios for a sweep."""
