"""PSS/E: a RAW file, and the files of costs, governors and contingencies that go with it."""
