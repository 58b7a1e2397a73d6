"""The search for the piece that each unit with valve points should be on."""
